// Routes the URL fragment to a page, and fetches the data for its panel.

import { getElement } from "./dom.js";
import { fetchJson } from "./connection.js";
import * as panels from "./panels.js";

export const MAX_LIST_ITEMS = 200;
const MAX_PROBLEM_EVENTS = 12;
const MAX_EVENTS = 30;
const HOUR_SECONDS = 3600;

const buildVlanQuery = (vlan) => (vlan ? `&vlan=${vlan}` : "");
const fetchMemberships = (filter) => fetchJson(`v1/memberships?limit=${MAX_LIST_ITEMS}&${filter}`);

// Returns `since` and `until` for one hour on each side of the entered time, or "" to select the latest events.
function buildPeriodQuery() {
  const time = new Date(getElement("when").value).getTime() / 1000;
  return time > HOUR_SECONDS && time < 1e10 ? `&since=${time - HOUR_SECONDS}&until=${time + HOUR_SECONDS}` : "";
}

// Problem events have their own request, so that frequent joins cannot displace them from the limited result.
async function loadHistory(filter) {
  const query = filter + buildPeriodQuery();
  const [problemEvents, allEvents] = await Promise.all([fetchJson(`v1/events?kind=trouble&limit=${MAX_PROBLEM_EVENTS}${query}`), fetchJson(`v1/events?limit=${MAX_EVENTS}${query}`)]);
  return allEvents.restriction ? undefined : panels.renderHistory(problemEvents, allEvents);
}

async function loadLinkPage({ topology, names }, dpid, port) {
  const link = topology.links.find((item) => [item.a, item.b].some((end) => end.switch === dpid && `${end.port}` === port));
  const [channels, history] = await Promise.all([fetchJson(`v1/channels/${dpid}/${port}?limit=${MAX_LIST_ITEMS}`), loadHistory(`&switch=${dpid}&port=${port}`)]);
  return { marked: link && `link/${link.a.switch}/${link.a.port}`, panel: panels.renderLinkPanel(link, channels, names), history };
}

async function loadSwitchPage({ names, drains }, dpid) {
  const [{ switches }, page, history] = await Promise.all([fetchJson(`v1/switches?switch=${dpid}`), fetchMemberships(`switch=${dpid}`), loadHistory(`&switch=${dpid}`)]);
  return { marked: `switch/${dpid}`, panel: panels.renderSwitchPanel(switches[0], page, drains, names), history };
}

async function loadReceiverPage({ names }, dpid, port) {
  const [receiver, history] = await Promise.all([fetchJson(`v1/why/${dpid}/${port}`), loadHistory(`&switch=${dpid}&port=${port}`)]);
  const hops = receiver.groups.flatMap(({ findings }) => findings.flatMap(({ path }) => path));
  return { marked: `switch/${dpid}`, hops, panel: panels.renderReceiverPanel(dpid, port, receiver, names), history };
}

// If no tree matches `source`, any tree of `group` is shown, so the page updates when a first sender starts.
async function loadChannelPage({ names }, group, source, vlan) {
  const config = fetchJson("v1/config").catch(() => ({ beta: 0 }));
  const [{ trees }, history] = await Promise.all([fetchJson(`v1/trees/${group}?limit=${MAX_LIST_ITEMS}${buildVlanQuery(vlan)}`), loadHistory(`&group=${group}`)]);
  const candidates = trees.filter((item) => vlan || !item.vlan).concat(trees);
  const tree = candidates.find((item) => item.source === source) ?? candidates.find((item) => item.members.length) ?? candidates[0];
  if (!tree) {
    const [page, { channels }] = await Promise.all([fetchMemberships(`group=${group}${buildVlanQuery(vlan)}`), fetchJson(`v1/channels?limit=${MAX_LIST_ITEMS}&search=${group}`)]);
    return { panel: panels.renderGroupPanel(group, channels.find((channel) => channel.group === group)?.name, page, names), history };
  }
  const twins = tree.twin?.source ? (await fetchJson(`v1/trees/${tree.twin.group}?source=${tree.twin.source}`)).trees : [];
  const { beta = 0 } = await config;
  return { tree, history, beta, twin: twins.find((item) => item.vlan === tree.vlan) };
}

async function loadForecastPage({ names }, dpid, port) {
  const forecast = await fetchJson(`v1/forecast?limit=${MAX_LIST_ITEMS}${dpid ? `&switch=${dpid}` : ""}`);
  const marked = dpid && (port ? `link/${dpid}/${port}` : `switch/${dpid}`);
  return { marked, isUnfinished: forecast.state === "running", panel: panels.renderForecastPanel(forecast, marked, names) };
}

// The fragment is empty, or link/…, switch/…, viewer/…, forecast/…, group/…, or a tree as GROUP/SOURCE.
export async function loadSelectedPage(network) {
  const [pageType, ...segments] = location.hash.slice(1).split("/").map((segment) => segment.replace(/[^\w.:]/g, ""));
  if (!pageType) return { panel: panels.renderOverview(network), history: await loadHistory("") };
  if (pageType === "group") return loadChannelPage(network, segments[0], undefined, segments[1]);
  const loaders = new Map(Object.entries({ link: loadLinkPage, switch: loadSwitchPage, viewer: loadReceiverPage, why: loadReceiverPage, forecast: loadForecastPage }));
  return loaders.has(pageType) ? loaders.get(pageType)(network, ...segments) : loadChannelPage(network, pageType, ...segments);
}
