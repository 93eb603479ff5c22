// Refreshes the page on each change notification from the controller, and periodically.

import { drawCostChart, drawRateChart } from "./chart.js";
import { ChangeFeed, fetchJson, lastResponseTime, UnauthorizedError, STALE_TIMEOUT_MS } from "./connection.js";
import { getElement, formatCount, formatDuration, formatNumber, createHtml, getSwitchName, formatRate, updateChildren } from "./dom.js";
import { NetworkMap } from "./map.js";
import { loadSelectedPage, MAX_LIST_ITEMS } from "./pages.js";
import * as panels from "./panels.js";

const MIN_REFRESH_INTERVAL_MS = 300;
// Loads and rates change without a notification, so the page also refreshes while the change feed is connected.
const LIVE_REFRESH_INTERVAL_MS = 3000;
const POLL_INTERVAL_MS = 1000; // Applies while the change feed is disconnected.
// The refresh interval grows with the response time, up to this limit while the change feed is connected.
const MAX_LIVE_BACKOFF_MS = 5000;
const MAX_FINDINGS_PER_CODE = 5;
const MAX_TREE_CHANGES = 30;
const MAX_DRAINS = 8;
const map = new NetworkMap(getElement("map"), getElement("map-choice"));
const changeFeed = new ChangeFeed(onChange);
const getTreeKey = panels.getChannelFragment;
// `cachedResponses` is the rendered data. The next refresh starts between `earliestRefreshTime` and `refreshDeadline`.
let previousTree, refreshTimer, latestRefreshId = 0, cachedResponses = {};
let earliestRefreshTime = 0, refreshDeadline = 0, isRefreshing = false, hasChanged = false, renderedFragment = location.hash;

async function fetchNetwork() {
  const [health, topology, { drains: drained, restriction }] = await Promise.all([fetchJson(`v1/health?limit=${MAX_FINDINGS_PER_CODE}`), fetchJson("v1/topology"), fetchJson("v1/drains")]);
  if (health.restriction) throw new Error(health.restriction);
  const drains = await Promise.all(drained.slice(0, MAX_DRAINS).map(({ switches }) => fetchJson(`v1/drains/${switches.join("/")}`)));
  const names = new Map([...topology.missing, ...topology.switches].map((node) => [node.dpid, getSwitchName(node)]));
  return { health, topology, drains: drains.filter((drain) => drain.state), names, restriction };
}

async function fetchChannelList(search) {
  const text = encodeURIComponent(search);
  const [list, matches] = await Promise.all([fetchJson(`v1/channels?limit=${MAX_LIST_ITEMS}&search=${text}`), search && fetchJson(`v1/search?search=${text}`)]);
  return { search, ...list, ports: matches.ports ?? [], switches: matches.switches ?? [] };
}

// `cached` holds responses to reuse, so that navigation and search render without fetching the network again.
async function refreshPage(cached = {}) {
  const refreshId = ++latestRefreshId, startTime = performance.now(), search = getElement("filter").value.trim(), fragment = location.hash;
  clearTimeout(refreshTimer);
  isRefreshing = true;
  if (!cached.network) hasChanged = false;
  try {
    const network = cached.network ?? await fetchNetwork();
    const [list, page] = await Promise.all([search === cached.list?.search ? cached.list : fetchChannelList(search), loadSelectedPage(network)]);
    if (refreshId !== latestRefreshId) return;
    cachedResponses = { network, list };
    renderPage(network, list, page);
    if (fragment !== renderedFragment) focusPanel(fragment);
    changeFeed.start();
    if (page.isUnfinished) refreshDeadline = 0;
    else if (!cached.network) {
      earliestRefreshTime = performance.now() + Math.min(changeFeed.isLive ? MAX_LIVE_BACKOFF_MS : STALE_TIMEOUT_MS / 2, MIN_REFRESH_INTERVAL_MS + 5 * (performance.now() - startTime));
      refreshDeadline = Math.max(earliestRefreshTime, performance.now() + (changeFeed.isLive ? LIVE_REFRESH_INTERVAL_MS : POLL_INTERVAL_MS) * (document.hidden ? 10 : 1));
    }
  } catch (error) {
    if (refreshId !== latestRefreshId) return;
    cachedResponses = {};
    refreshDeadline = earliestRefreshTime = performance.now() + POLL_INTERVAL_MS;
    if (error instanceof UnauthorizedError) return promptForToken();
    showStale();
  }
  isRefreshing = false;
  scheduleRefresh();
}

function onChange() {
  hasChanged = true;
  if (!isRefreshing) scheduleRefresh();
}

function scheduleRefresh() {
  clearTimeout(refreshTimer);
  refreshTimer = setTimeout(() => refreshPage(), (hasChanged ? Math.min(earliestRefreshTime, refreshDeadline) : refreshDeadline) - performance.now());
}

function renderPage({ health, topology, drains, names, restriction }, list, { tree, twin, panel = [], history, marked, hops, beta }) {
  showStatus(...getHealthStatus(health), topology.switches.length ? "" : "No switch has connected yet. Point one at this controller's OpenFlow port.");
  getElement("summary").textContent = [formatCount(health.switches, "switch", "switches"), formatCount(health.links, "link"), formatCount(health.trees, "stream")].join("  ·  ");
  const restrictionText = restriction ? `Receivers, history, drains and the forecast are hidden: ${restriction}.` : "";
  Object.assign(getElement("restriction"), { hidden: !restriction, textContent: restrictionText });
  showList(list, names);
  updateChildren(getElement("panel"), panel);
  updateChildren(getElement("events"), history ?? []);
  getElement("history").hidden = !history;
  showDetails(tree, names, health.slot, beta);
  [getElement("legend").hidden, getElement("load-legend").hidden] = [!tree, Boolean(tree)];
  getElement("twin-legend").hidden = getElement("shared-legend").hidden = !twin;
  map.show({ topology, drains, tree, twin, marked, hops });
}

// Scrolls the newly selected panel to its top, and focuses it unless the map has the focus.
function focusPanel(fragment) {
  renderedFragment = fragment;
  const panel = getElement("chosen"), isBelowMap = panel.offsetTop > getElement("map").getBoundingClientRect().height;
  panel.scrollTop = 0;
  if (document.activeElement !== getElement("map")) panel.focus({ preventScroll: true });
  if (isBelowMap && fragment.length > 1) panel.scrollIntoView();
}

function promptForToken() {
  changeFeed.stop();
  showStatus("offline", "token needed", "");
  getElement("login").hidden = false;
  getElement("login-error").textContent = sessionStorage.getItem("token") === null ? "" : "Wrong token.";
  getElement("token").select();
}

function showStale() {
  const age = formatDuration(Math.round((performance.now() - lastResponseTime) / 1000));
  showStatus("offline", "stale", `The controller is not responding. The displayed data is ${age} old; retrying.`);
}

function getHealthStatus({ findings }) {
  const problems = findings.filter((finding) => finding.severity === "problem");
  // The response has at most MAX_FINDINGS_PER_CODE findings of each code.
  const isTruncated = findings.some(({ code }) => findings.filter((other) => other.code === code).length === MAX_FINDINGS_PER_CODE);
  const formatTotal = (items, noun) => `${isTruncated ? "at least " : ""}${formatCount(items.length, noun)}`;
  if (problems.length) return ["degraded", formatTotal(problems, "problem")];
  return findings.length ? ["noted", formatTotal(findings, "notice")] : ["ok", "healthy"];
}

// Screen readers announce every assignment to the status, so an unchanged `text` is not assigned.
function showStatus(className, text, message) {
  if (getElement("status").textContent !== text) Object.assign(getElement("status"), { className, textContent: text });
  Object.assign(getElement("message"), { hidden: !message, textContent: message });
  document.body.classList.toggle("offline", className === "offline");
}

function showList({ search, channels, total, ports, switches }, names) {
  const matches = [...ports.map((port) => panels.renderPortRow(port, names)), ...switches.map(panels.renderSwitchRow)];
  updateChildren(getElement("trees"), [...matches, ...channels.map((channel) => panels.renderChannelRow(channel, location.hash.slice(1)))]);
  getElement("everything").classList.toggle("chosen", location.hash.length < 2);
  getElement("forecast").classList.toggle("chosen", location.hash.startsWith("#forecast"));
  getElement("trees-note").textContent = total > MAX_LIST_ITEMS ? `The first ${MAX_LIST_ITEMS} channels of ${formatNumber(total)}. Type a part of a name or an address to find another.`
    : total + matches.length ? "" : search ? "Nothing matches." : "No channels yet. One appears when a host joins a multicast group or sends to it.";
}

function showDetails(tree, names, slot, beta) {
  getElement("details").hidden = getElement("paper").hidden = !tree;
  if (!tree) return void (previousTree = undefined);
  getElement("title").textContent = tree.name ?? tree.group;
  getElement("subtitle").textContent = `${tree.name ? `${tree.group} ` : ""}from ${tree.source} at ${names.get(tree.root)}:${tree.root_port}`;
  updateChildren(getElement("figures"), panels.renderMetrics({ Rate: tree.measured_rate === null ? "–" : formatRate(tree.measured_rate), Receivers: formatNumber(tree.members.length) }));
  drawRateChart(getElement("rates"), tree.rates);
  updateChildren(getElement("tree-members"), [
    ...panels.renderStreamProblems(tree, names), ...panels.renderTreeMembers(tree, names),
    ...panels.renderBackupNodes(tree, names), ...panels.renderTwin(tree, names),
  ]);
  updateChildren(getElement("costs"), panels.renderMetrics({
    "Cost per slot": formatNumber(tree.total_cost),
    "Saving against SPT": `${formatNumber(100 * tree.saving)}%`,
    "Links, branch nodes": `${formatNumber(tree.edges.length)}, ${formatNumber(tree.branch_nodes.length)}`,
    "Deposit": formatNumber(tree.deposit),
  }));
  drawCostChart(getElement("chart"), tree.slots, slot, beta);
  if (previousTree && getTreeKey(previousTree) === getTreeKey(tree)) recordTreeChange(previousTree, tree, names);
  else getElement("changes").replaceChildren(createHtml("li", { class: "note", id: "no-changes" }, "None since this tree was opened."));
  previousTree = tree;
}

function recordTreeChange(before, after, names) {
  const getServedPorts = (tree) => tree.members.filter((member) => member.served && member.port !== null).map((member) => `${names.get(member.switch)}:${member.port}`);
  const describeDifference = (a, b, verb) => {
    const ports = getServedPorts(a).filter((port) => !getServedPorts(b).includes(port));
    return ports.length ? [`${ports.length > 3 ? formatCount(ports.length, "port") : ports.join(", ")} ${verb}`] : [];
  };
  const events = [...describeDifference(after, before, "joined"), ...describeDifference(before, after, "left"), ...(after.reroutes > before.reroutes ? ["rerouted"] : [])];
  if (!events.length) return;
  const details = `${new Date().toLocaleTimeString("en-GB")} · ${formatCount(Math.max(0, after.messages - before.messages), "message")}`;
  getElement("no-changes")?.remove();
  getElement("changes").prepend(createHtml("li", {}, events.join("; "), createHtml("span", { class: "note" }, details)));
  getElement("changes").children[MAX_TREE_CHANGES]?.remove();
}

getElement("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", getElement("token").value.replace(/[^!-~]/g, ""));
  getElement("login").hidden = true;
  refreshPage();
};
getElement("filter").oninput = getElement("when").oninput = window.onhashchange = () => getElement("login").hidden && refreshPage(cachedResponses);
getElement("filter").addEventListener("keydown", (event) => event.key === "Enter" && getElement("trees").querySelector("a")?.click());
getElement("skip").onclick = () => getElement("chosen").focus();
// Requests to a hung controller stay pending, so staleness is detected from `lastResponseTime`.
setInterval(() => {
  if (document.hidden || !getElement("login").hidden) return;
  if (performance.now() - lastResponseTime > STALE_TIMEOUT_MS) showStale();
  else if (getElement("status").textContent === "stale" && changeFeed.isLive && !isRefreshing) refreshPage();
}, 500);
document.addEventListener("visibilitychange", () => !document.hidden && getElement("login").hidden && refreshPage());
refreshPage();
