// Charts of a stream's recent rate, and of its tree's cost per slot.

import { formatNumber, formatRate, createSvg } from "./dom.js";

const PLOT_LEFT = 44;
const PLOT_RIGHT = 274;
const PLOT_TOP = 8;
const PLOT_BOTTOM = 130;

const roundAxisLimit = (maxValue) => {
  const unit = 10 ** Math.floor(Math.log10(maxValue || 1)) / 2;
  return Math.ceil((maxValue || 1) / unit) * unit;
};

export function drawRateChart(element, rates) {
  if (rates.length < 2) return element.replaceChildren(createSvg("text", { x: 140, y: 45, "text-anchor": "middle" }, "still being measured"));
  const minutes = Math.ceil(rates[0].ago / 60), axisLimit = roundAxisLimit(1.1 * Math.max(...rates.map(({ rate }) => rate))), left = 62, bottom = 70;
  const scaleX = (ago) => PLOT_RIGHT - ((PLOT_RIGHT - left) * ago) / (60 * minutes), scaleY = (rate) => bottom - ((bottom - PLOT_TOP) * rate) / axisLimit;
  const curve = rates.map(({ ago, rate }, i) => `${i ? "L" : "M"}${scaleX(ago)},${scaleY(rate)}`).join("");
  element.replaceChildren(
    ...[0, axisLimit].flatMap((rate) => [
      createSvg("line", { x1: left, x2: PLOT_RIGHT, y1: scaleY(rate), y2: scaleY(rate) }),
      createSvg("text", { x: left - 6, y: scaleY(rate) + 3, "text-anchor": "end" }, rate ? formatRate(rate) : "0"),
    ]),
    createSvg("text", { x: left, y: 85 }, `${minutes} min ago`), createSvg("text", { x: PLOT_RIGHT, y: 85, "text-anchor": "end" }, "now"),
    createSvg("path", { class: "area", d: `${curve}V${bottom}H${scaleX(rates[0].ago)}Z` }), createSvg("path", { d: curve }),
  );
}

// A converged tree runs no slots, so each cost, minus `beta` times its rerouting cost, extends to the next entry of `slots`.
export function drawCostChart(element, slots, currentSlot, beta) {
  if (!slots.length) return element.replaceChildren(createSvg("text", { x: 140, y: 75, "text-anchor": "middle" }, "no slot has run yet"));
  const firstSlot = slots[0].slot, lastSlot = slots.at(-1).slot;
  // Limit the trailing idle period, which would otherwise compress the rest of the x axis.
  const endSlot = Math.max(lastSlot + 1, Math.min(currentSlot, lastSlot + Math.max(5, (lastSlot - firstSlot) / 4)));
  const axisLimit = roundAxisLimit(Math.max(...slots.flatMap((slot) => [slot.total_cost, slot.spt_cost])));
  const scaleX = (slot) => PLOT_LEFT + ((PLOT_RIGHT - PLOT_LEFT) * (slot - firstSlot)) / (endSlot - firstSlot);
  const scaleY = (cost) => PLOT_BOTTOM - ((PLOT_BOTTOM - PLOT_TOP) * cost) / axisLimit;
  const buildStepPath = (getSlotCost, getIdleCost) => slots.map((slot, i) => {
    const nextSlot = slots[i + 1]?.slot ?? endSlot, idleSegment = nextSlot > slot.slot + 1 ? `V${scaleY(getIdleCost(slot))}H${scaleX(nextSlot)}` : "";
    return `${i ? "V" : `M${PLOT_LEFT},`}${scaleY(getSlotCost(slot))}H${scaleX(slot.slot + 1)}${idleSegment}`;
  }).join("");
  element.replaceChildren(
    ...[0, axisLimit / 2, axisLimit].flatMap((cost) => [
      createSvg("line", { x1: PLOT_LEFT, x2: PLOT_RIGHT, y1: scaleY(cost), y2: scaleY(cost) }),
      createSvg("text", { x: PLOT_LEFT - 6, y: scaleY(cost) + 3, "text-anchor": "end" }, formatNumber(cost)),
    ]),
    createSvg("text", { x: PLOT_LEFT, y: 145 }, `slot ${firstSlot}`),
    createSvg("text", { x: PLOT_RIGHT, y: 145, "text-anchor": "end" }, `${Math.round(endSlot)}`),
    createSvg("path", { class: "spt", d: buildStepPath((slot) => slot.spt_cost, (slot) => slot.spt_cost) }),
    createSvg("path", { d: buildStepPath((slot) => slot.total_cost, (slot) => slot.total_cost - beta * slot.rerouting_cost) }),
  );
}
