// Renders the side panel for the network, a link, a switch, a channel, a receiver and the forecast.

import { formatCount, formatDuration, formatNumber, createHtml, getSwitchName, formatRate, formatTime } from "./dom.js";

const STREAM_STATES = { silent: "sender silent", degraded: "not all served", no_sender: "no sender" };
const CAUSES = {
  on_the_switch: "it is on that switch",
  sender_on_the_switch: "the sender is on that switch",
  no_other_path: "there is no other path",
  no_room: "no other path has enough capacity",
  switch_unable: "a switch that it needs has no controller, or rejects rules",
  no_bypass: "the switches have no bypass for it",
  backup_encoder: "its backup encoder has to take over",
};
const UNPROTECTED_REASONS = {
  partly_protected: "some next hops can be reached only through it",
  pending: "the backup node's rules are being installed",
  no_way_around: "no path avoids it",
  switch_unable: "a switch there has no fast failover",
  rule_refused: "a switch has rejected a rule",
  over_limit: "node_protection streams are protected already",
  no_room: "a switch's table is full",
  off: "node_protection is 0",
};
const DRAIN_STATES = { moving: "being drained; do not unplug it yet", stuck: "cannot be drained; do not unplug it", safe: "drained, and safe to unplug" };
const LOCAL_PORT = 0xfffffffe;
const OPERATOR_ONLY = "Only the operator may see this.";
const formatCode = (name) => name.replaceAll("_", " ");
const renderNote = (text) => createHtml("p", { class: "note" }, text);
const renderTruncationNote = (page, shown) => (page.total > shown.length ? [renderNote(`The first ${shown.length} of ${formatNumber(page.total)}.`)] : []);
const renderList = (title, items, emptyText) => [createHtml("h3", {}, title), items.length ? createHtml("ul", { class: "rows" }, ...items) : renderNote(emptyText)];
const renderRow = (fragment, title, detail, className = "") =>
  createHtml("li", { class: className }, createHtml(fragment ? "a" : "div", fragment ? { href: `#${fragment}` } : {}, title, createHtml("span", { class: "note" }, detail)));

const renderProblem = (text, className = "") => createHtml("p", { class: `problem ${className}` }, text);
const formatPortNumber = (number) => (number === LOCAL_PORT ? "LOCAL" : `${number}`);
const formatPort = (end, names) => `${names.get(end.switch) ?? end.switch}:${formatPortNumber(end.port)}`;
const formatLink = (a, b, names) => `${names.get(a.switch)} – ${names.get(b.switch)}`;
const getReceiverFragment = (port) => `viewer/${port.switch}/${port.port}`;
const renderForecastLink = (resourcePath) => createHtml("ul", { class: "rows" }, renderRow(`forecast/${resourcePath}`, "What if it fails?", ""));

export const renderMetrics = (values) => Object.entries(values).map(([name, value]) => createHtml("div", {}, createHtml("dt", {}, name), createHtml("dd", {}, value)));
const renderMetricList = (values) => createHtml("dl", { class: "figures" }, ...renderMetrics(values));
export const getChannelFragment = ({ group, source, vlan }) => [...(source ? [group, source] : ["group", group]), ...(vlan ? [vlan] : [])].join("/");

const formatEncoderRole = ({ role, on_air: isActive }) => `${role} encoder, ${isActive ? "active" : "standby"}`;

export function renderChannelRow(channel, selectedFragment) {
  const { name, group, source, vlan, state, viewers: receiverCount, rate, encoder } = channel;
  const title = createHtml("b", {}, name ?? group, ...(STREAM_STATES[state] ? [createHtml("em", {}, STREAM_STATES[state])] : []));
  const detail = [encoder && formatEncoderRole(encoder), source && formatRate(rate), formatCount(receiverCount, "receiver"), name ? group : source, vlan && `VLAN ${vlan}`].filter(Boolean).join(" · ");
  return renderRow(getChannelFragment(channel), title, detail, `${state} ${getChannelFragment(channel) === selectedFragment ? "chosen" : ""}`);
}

export const renderPortRow = (port, names) =>
  renderRow(getReceiverFragment(port), createHtml("b", {}, port.port_name || formatPort(port, names)), ["port", formatPort(port, names), ...port.hosts.slice(0, 4)].join(" · "));
export const renderSwitchRow = (node) => renderRow(`switch/${node.dpid}`, createHtml("b", {}, getSwitchName(node)), "switch");

const renderMemberRow = (member, names, title, detail) =>
  renderRow(getReceiverFragment(member), title ?? formatPort(member, names), detail ?? "why?", member.served === false ? "degraded" : "");

// Unserved members are sorted first.
export function renderTreeMembers(tree, names) {
  if (tree.members.some((member) => member.port === null)) return renderList("Receivers", [], OPERATOR_ONLY);
  const shown = [...tree.members].sort((a, b) => a.served - b.served).slice(0, 200);
  const rows = shown.map((member) => renderMemberRow(member, names, null, member.served ? "served" : `no delivery: ${member.detail}`));
  return [...renderList("Receivers", rows, "None."), ...renderTruncationNote({ total: tree.members.length }, shown)];
}

function renderEventRow({ time, kind, text, cause, lasted, is_over: isOver }) {
  const isStartEvent = lasted !== null && !cause.startsWith("it lasted");
  const duration = isStartEvent && (isOver ? `it lasted ${formatDuration(lasted)}` : `not over after ${formatDuration(Math.floor(lasted))}`);
  return renderRow(null, text, [formatTime(time), cause, duration].filter(Boolean).join(" · "), `event ${kind}`);
}

export function renderHistory(problemEvents, allEvents) {
  const otherEvents = allEvents.events.filter(({ kind, code }) => !(["failure", "refusal", "silence"].includes(kind) || (kind === "recovery" && code)));
  return [
    ...(allEvents.incomplete ? [renderNote(`Note: ${allEvents.incomplete}.`)] : []),
    ...renderList("Problems", problemEvents.events.map(renderEventRow).reverse(), "None."),
    ...renderList("Other events", otherEvents.map(renderEventRow).reverse(), "None."),
  ];
}

// Returns one paragraph for each current problem of `tree`.
export function renderStreamProblems(tree, names) {
  const formatSwitches = (dpids) => dpids.map((dpid) => names.get(dpid)).join(", "), unserved = tree.members.filter((member) => !member.served);
  return [
    tree.state === "silent" && "Its sender has stopped.",
    tree.encoder?.on_air && tree.encoder.role === "backup" && "This is the backup encoder, which is active instead of the primary.",
    tree.encoder?.on_air === false && tree.encoder.role === "first" && "Its backup encoder is active.",
    tree.unreachable.length && `No path leads to ${formatSwitches(tree.unreachable)}.`,
    tree.no_capacity.length && `There is not enough capacity on the path to ${formatSwitches(tree.no_capacity)}.`,
    ...tree.refusals.map((rejection) => `${names.get(rejection.switch)} has rejected a rule: ${rejection.reason}.`),
    tree.state === "degraded" && (unserved.length ? `It does not reach ${formatCount(unserved.length, "receiver")}.` : "A link of its tree loses streams."),
  ].filter(Boolean).map((text) => renderProblem(text));
}

function renderBackupNodeRow({ switch: dpid, state, stand_in: backupNode }, names) {
  const detail = [backupNode ? `${names.get(backupNode)} is the backup node` : "there is no backup node", UNPROTECTED_REASONS[state]].filter(Boolean).join(": ");
  return renderRow(`switch/${dpid}`, `If ${names.get(dpid)} fails`, detail);
}

export const renderBackupNodes = ({ node_protection: transit }, names) =>
  (transit.length ? renderList("Backup nodes", transit.slice(0, 200).map((item) => renderBackupNodeRow(item, names))) : []);

function renderSwitchProtection({ state, streams, protected: protectedCount, stand_ins: backupNodes }, names) {
  if (state === "unused") return [];
  const backupText = backupNodes.length ? `, by ${backupNodes.map((dpid) => names.get(dpid)).join(", ")}` : "";
  const reasonText = state === "protected" ? "" : ` Not protected: ${UNPROTECTED_REASONS[state]}.`;
  return [renderNote(`If it fails, ${formatNumber(protectedCount)} of the ${formatCount(streams, "stream")} that it forwards are protected${backupText}.${reasonText}`)];
}

export function renderTwin({ twin, vlan }, names) {
  if (!twin) return [];
  const shared = [
    ...twin.shared_switches.map((dpid) => renderRow(`switch/${dpid}`, names.get(dpid), "switch")),
    ...twin.shared_links.map(({ a, b }) => renderRow(`link/${a.switch}/${a.port}`, `${names.get(a.switch)} – ${names.get(b.switch)}`, "link")),
  ];
  return [
    ...renderList("Twin", [renderRow(getChannelFragment({ ...twin, vlan }), twin.group, twin.source ? `from ${twin.source}` : "no sender")]),
    ...(twin.exposed.length ? [createHtml("p", { class: "problem" }, `The paths to ${twin.exposed.map((dpid) => names.get(dpid)).join(", ")} overlap more than necessary.`)] : []),
    ...(twin.source ? renderList("Shared with its twin", shared, "Nothing.") : []),
  ];
}

function renderFinding({ severity, text, advice, explains, explains_total: total }) {
  const effects = total ? [`Therefore ${explains[0].text}${total > 1 ? `, and ${formatCount(total - 1, "more effect")}` : ""}.`] : [];
  return createHtml("p", { class: severity === "problem" ? "problem" : "problem notice" }, text,
    ...[...effects, advice.replaceAll("`", "")].map((line) => createHtml("span", { class: "note" }, line)));
}

const renderAffectedRows = (receivers, total, names) => [
  ...receivers.map((receiver) => renderRow(getReceiverFragment(receiver), `${formatPort(receiver, names)}, ${receiver.name ?? receiver.group}`, CAUSES[receiver.cause], "degraded")),
  ...(total > receivers.length ? [renderRow(null, `and ${formatNumber(total - receivers.length)} more`, "")] : []),
];

// Renders a drain's state, and the receivers and ports that still depend on the drained switch or link.
function renderDrain({ switches, state, unmoved, unmoved_total: total, hosts, borders }, names) {
  const description = `${switches[1] ? "Link" : "Switch"} ${switches.map((dpid) => names.get(dpid) ?? dpid).join(" – ")}`;
  const disconnectedPorts = [...hosts.filter((port) => switches[1] || port.switch !== switches[0]), ...borders].slice(0, 10);
  const rows = [...renderAffectedRows(unmoved.slice(0, 10), total, names), ...disconnectedPorts.map((port) => renderRow(getReceiverFragment(port), formatPort(port, names), "it would lose the network"))];
  return [renderProblem(`${description}: ${DRAIN_STATES[state] ?? formatCode(state)}.`, `drain ${state}`), ...(rows.length ? [createHtml("ul", { class: "rows" }, ...rows)] : [])];
}

const formatLoad = ({ booked, other, streams }) =>
  `${formatRate(booked)} in ${formatCount(streams, "stream")}${other ? `, and ${formatRate(other)} of other traffic such as unicast` : ""}`;

function renderBusiestLink(links, names) {
  const directions = links.flatMap((link) => [[link, link.a, link.b, link.a_to_b], [link, link.b, link.a, link.b_to_a]]);
  const getUtilization = ([, , , direction]) => direction.load ?? (direction.booked + direction.other) / 1e9;
  const busiest = directions.reduce((a, b) => (getUtilization(b) > getUtilization(a) ? b : a), directions[0]);
  if (!busiest || !getUtilization(busiest)) return [];
  const [link, from, to, direction] = busiest, utilizationText = direction.load === null ? "" : ` at ${formatNumber(100 * direction.load)}%`;
  return [renderRow(`link/${link.a.switch}/${link.a.port}`, `${names.get(from.switch)} → ${names.get(to.switch)}${utilizationText}`, formatLoad(direction))];
}

export function renderOverview({ topology: { switches, links }, health, drains, names, restriction }) {
  const activeLinks = links.filter((link) => link.state !== "down");
  const transit = switches.filter((node) => node.node_protection.streams);
  const maxFlowsSwitch = switches.reduce((a, b) => (b.flows > a.flows ? b : a), switches[0]);
  return [
    createHtml("h2", {}, "Whole network"),
    ...health.findings.filter(({ code }) => restriction || !["switch_drained", "link_drained"].includes(code)).map(renderFinding),
    ...drains.flatMap((drain) => renderDrain(drain, names)),
    renderMetricList({
      "Links protected": `${activeLinks.filter((link) => link.a_to_b.protection === "protected" && link.b_to_a.protection === "protected").length} of ${activeLinks.length}`,
      "Transit switches protected": `${transit.filter((node) => node.node_protection.state === "protected").length} of ${transit.length}`,
      ...(maxFlowsSwitch ? { [`Most flows, in ${names.get(maxFlowsSwitch.dpid)}`]: formatNumber(maxFlowsSwitch.flows) } : {}),
    }),
    ...renderList("Busiest link", renderBusiestLink(activeLinks, names), "No link carries traffic."),
  ];
}

export function renderLinkPanel(link, page, names) {
  if (!link) return [renderNote("There is no such link.")];
  const [a, b] = [link.a, link.b].map((end) => names.get(end.switch));
  const renderDirectionRow = (title, direction) => {
    const { load, protection, delivered } = direction, loss = delivered !== null && `loses streams: about ${formatNumber(100 * delivered)}% arrived`;
    const detail = [loss, load !== null && `${formatNumber(100 * load)}%`, formatLoad(direction), formatCode(protection)].filter(Boolean).join(" · ");
    return renderRow(null, title, detail, loss ? "degraded" : "");
  };
  return [
    createHtml("h2", {}, `${a} – ${b}`),
    renderNote([`ports ${link.a.port} and ${link.b.port}`, link.state, link.drained && "drained", `weight ${formatNumber(link.weight)}`, link.capacity && formatRate(link.capacity)].filter(Boolean).join(" · ")),
    ...renderList("Directions", [renderDirectionRow(`${a} → ${b}`, link.a_to_b), renderDirectionRow(`${b} → ${a}`, link.b_to_a)]),
    renderForecastLink(`${link.a.switch}/${link.a.port}`),
    ...renderList("Streams", page.channels.map((channel) => renderChannelRow(channel)), "None."), ...renderTruncationNote(page, page.channels),
  ];
}

export function renderSwitchPanel(node, page, drains, names) {
  if (!node) return [renderNote("There is no such switch.")];
  const ports = node.ports.slice(0, 200).map((port) => renderRow(port.role === "fabric" ? `link/${node.dpid}/${port.port}` : `viewer/${node.dpid}/${port.port}`, `${formatPortNumber(port.port)}  ${port.name}`,
    [port.role === "fabric" ? "link" : port.role, port.border && `border, ${formatCode(port.border)}`, port.router && "router",
      port.native_vlan && `untagged in VLAN ${port.native_vlan}`, port.vlans.length && `VLAN ${port.vlans.join(", ")}`].filter(Boolean).join(" · ")));
  return [
    createHtml("h2", {}, names.get(node.dpid)), renderNote(`${node.hardware} · ${node.state}${node.drained ? " · drained" : ""}`),
    ...node.troubles.map((text) => renderProblem(text)),
    ...drains.filter(({ switches }) => switches.includes(node.dpid)).flatMap((drain) => renderDrain(drain, names)),
    renderMetricList({ Flows: formatNumber(node.flows) + (node.profile.max_flows ? ` of ${formatNumber(node.profile.max_flows)}` : ""), Groups: formatNumber(node.groups) }),
    ...renderSwitchProtection(node.node_protection, names), renderForecastLink(node.dpid),
    ...renderList("Members", page.memberships.map((member) => renderMemberRow(member, names, member.name ?? member.group, `port ${formatPortNumber(member.port)}`)), page.restriction ? OPERATOR_ONLY : "None."),
    ...renderTruncationNote(page, page.memberships), ...renderList("Ports", ports, "None."),
  ];
}

export const renderGroupPanel = (group, name, page, names) => [
  createHtml("h2", {}, name ?? group), ...(name ? [renderNote(group)] : []), createHtml("p", { class: `problem ${page.total ? "" : "notice"}` }, "It has no sender."),
  ...renderList("Receivers", page.memberships.map((member) => renderMemberRow(member, names)), page.restriction ? OPERATOR_ONLY : "None."), ...renderTruncationNote(page, page.memberships),
];

function renderGroupStatus({ group, name, receiving, findings }, names) {
  const rows = findings.flatMap(({ source, vlan, reason, detail, path, node_protection: transit }) => [
    renderRow(getChannelFragment({ group, source, vlan }), createHtml("b", {}, formatCode(reason), source ? ` · ${source}` : ""), detail, reason === "receiving" ? "" : "degraded"),
    ...path.map(({ from, to }) => renderRow(`link/${from.switch}/${from.port}`, `${formatPort(from, names)} → ${formatPort(to, names)}`, "", "hop")),
    ...transit.map((item) => renderBackupNodeRow(item, names)),
  ]);
  return [createHtml("h3", { class: "named" }, `${receiving ? "Gets" : "Does not get"} ${name ?? group}`), createHtml("ul", { class: "rows" }, ...rows)];
}

export function renderReceiverPanel(dpid, port, receiver, names) {
  const portLabel = formatPort({ switch: dpid, port: Number(port) }, names);
  if (receiver.restriction) return [createHtml("h2", {}, portLabel), renderNote(OPERATOR_ONLY)];
  return [
    createHtml("h2", {}, receiver.port_name || portLabel), renderNote([portLabel, ...receiver.hosts].join(" · ")),
    ...(receiver.detail ? [renderProblem(`It has no memberships: ${receiver.detail}.`, "notice")] : []),
    ...receiver.groups.slice(0, 50).flatMap((groupStatus) => renderGroupStatus(groupStatus, names)),
    ...renderTruncationNote({ total: receiver.groups.length }, receiver.groups.slice(0, 50)),
  ];
}

const getFailurePath = ({ switch: dpid, link }) => (link ? `${link.a.switch}/${link.a.port}` : dpid);
const formatFailure = ({ switch: dpid, link }, names) => (link ? `Link ${formatLink(link.a, link.b, names)}` : `Switch ${names.get(dpid)}`);

function renderFailureRow(failure, names) {
  const { dark_total: lostCount, waiting_total: waitingCount, protected_total: protectedCount, overloads } = failure;
  const effects = [lostCount && `${formatCount(lostCount, "receiver")} dark`, overloads.length && `${formatCount(overloads.length, "link")} overloaded`,
    waitingCount && `${formatNumber(waitingCount)} waiting for the controller`, protectedCount && `${formatNumber(protectedCount)} protected`].filter(Boolean);
  return renderRow(`forecast/${getFailurePath(failure)}`, formatFailure(failure, names), effects.join(" · ") || "no effect", lostCount || overloads.length ? "degraded" : "");
}

export function renderForecastPanel({ state, progress, as_of: time, failures, total, restriction }, marked, names) {
  if (restriction) return [createHtml("h2", {}, "What if it fails?"), renderNote(OPERATOR_ONLY)];
  const status = renderNote(state === "running" ? `Analyzing: ${Math.round(100 * progress)}% done.` : `As the network was at ${formatTime(time)}.`);
  if (!marked) {
    const rows = failures.map((failure) => renderFailureRow(failure, names));
    return [createHtml("h2", {}, "What if it fails?"), status, ...renderList("By impact", rows, "Nothing can fail yet."), ...renderTruncationNote({ total }, rows)];
  }
  const failure = failures.find((item) => marked.endsWith(`${item.link ? "link" : "switch"}/${getFailurePath(item)}`));
  if (!failure) return [state === "running" ? status : renderNote("It is not working now.")];
  const overloads = failure.overloads.map(({ from, to, load }) =>
    renderRow(`link/${from.switch}/${from.port}`, `${formatPort(from, names)} → ${formatPort(to, names)}`, `${formatNumber(100 * load)}% of its capacity`, "degraded"));
  return [
    createHtml("h2", {}, `${formatFailure(failure, names)} fails`), status,
    ...renderList("Go dark", renderAffectedRows(failure.dark, failure.dark_total, names), "None."),
    ...renderList("Wait for the controller", renderAffectedRows(failure.waiting, failure.waiting_total, names), "None."),
    ...failure.waiting_because.map(({ state: reason, viewers: receiverCount }) => renderNote(`No backup node for ${formatCount(receiverCount, "receiver")}: ${UNPROTECTED_REASONS[reason]}.`)),
    ...renderList("Overloaded links", overloads, "None."),
    renderNote(`For ${formatCount(failure.protected_total, "receiver")}, the switches fail over without the controller.`),
  ];
}
