// Draws the topology with link loads or with one tree. Zooming scales positions; labels keep their size.

import { formatNumber, getSwitchName, formatRate, createSvg } from "./dom.js";
import { computeLayout } from "./layout.js";

const MARGIN_PX = 48;
const FADE_MS = 2500;
const CHARACTER_WIDTH_PX = 6.4;
const ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const getTreeKey = (tree) => tree && `${tree.source} ${tree.group}`;
const DRAIN_ICONS = { moving: "…", stuck: "!", safe: "✓" };
const isLossy = (link) => link.problems.includes("link_loses");
const formatProblems = (item) => item.problems.map((code) => code.replaceAll("_", " "));
const getEdgeKeys = (tree) => new Set(tree?.edges.map((edge) => [...edge].sort().join(" ")));

const getLoadLevel = ({ load, booked, other }) => (booked + other < 0.005 ? 0 : load > 0.9 ? 3 : load > 0.6 ? 2 : 1);

// Whether the switch forwards a stream that lacks node protection against its failure.
const isUnprotected = ({ node_protection: { streams, state } }) => streams > 0 && !["protected", "pending"].includes(state);

// Returns the CSS class and stroke width of `direction`. If idle, it uses the colour of `reverse`, so the line is continuous.
function getDirectionStyle(direction, reverse = direction) {
  if (direction.delivered !== null) return ["way losing", 5];
  const width = getLoadLevel(direction) ? Math.round(2.5 + 6 * Math.min(1, direction.load ?? 0)) : 1.3;
  return [`way load${getLoadLevel(direction) || getLoadLevel(reverse)} ${direction.protection === "protected" ? "" : "unprotected"}`, width];
}

export class NetworkMap {
  #topology = { switches: [], links: [], borders: [], blocked: [] };
  #tree; #twin; #marked; #topologyKey; #renderKey; #cursor; #liveRegion;
  #drains = []; #hops = [];
  #layout = { points: new Map(), tiered: false };
  #edgeChangeTimes = new Map();
  #view = { zoom: 1, x: 0, y: 0 };

  // `liveRegion` announces the switch at the keyboard cursor to screen readers.
  constructor(element, liveRegion) {
    this.element = element;
    this.#liveRegion = liveRegion;
    element.addEventListener("keydown", (event) => !(event.ctrlKey || event.metaKey || event.altKey) && this.#handleKey(event.key) && event.preventDefault());
    new ResizeObserver(() => this.#drawMap()).observe(element);
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = element.getBoundingClientRect(), view = this.#view;
      const zoom = Math.min(40, Math.max(1, view.zoom * Math.exp(-event.deltaY / 500))), ratio = zoom / view.zoom;
      const x = event.clientX - box.x - box.width / 2, y = event.clientY - box.y - box.height / 2;
      this.#setView(zoom, x + (view.x - x) * ratio, y + (view.y - y) * ratio);
    }, { passive: false });
    element.addEventListener("pointermove", (event) => {
      if (event.buttons) this.#setView(this.#view.zoom, this.#view.x + event.movementX, this.#view.y + event.movementY);
    });
    // A click listener would miss clicks whose target is redrawn between pointerdown and pointerup.
    let pointerDown;
    element.addEventListener("pointerdown", (event) => (pointerDown = { x: event.x, y: event.y, fragment: event.target.closest("[data-place]")?.dataset.place }));
    element.addEventListener("pointerup", (event) => {
      if (pointerDown?.fragment && Math.hypot(event.x - pointerDown.x, event.y - pointerDown.y) < 6) location.hash = pointerDown.fragment;
    });
    element.addEventListener("dblclick", () => this.#setView(1, 0, 0));
  }

  show({ topology, drains, tree, twin, marked, hops = [] }) {
    [this.#drains, this.#hops] = [drains, hops];
    const topologyKey = JSON.stringify([topology.switches.map((s) => [s.dpid, s.position]), topology.links.map((l) => [l.a, l.b])]);
    if (topologyKey !== this.#topologyKey) this.#layout = computeLayout(topology.switches, topology.links);
    if (getTreeKey(tree) === getTreeKey(this.#tree)) {
      const before = getEdgeKeys(this.#tree), after = getEdgeKeys(tree);
      for (const key of new Set([...before, ...after])) {
        if (before.has(key) !== after.has(key)) this.#edgeChangeTimes.set(key, performance.now());
      }
    } else {
      this.#edgeChangeTimes.clear();
    }
    [this.#topologyKey, this.#topology, this.#tree, this.#twin, this.#marked] = [topologyKey, topology, tree, twin, marked];
    // Redraw only if `renderState` has changed, because a redraw closes any open tooltip.
    const renderState = [topologyKey, topology.switches.map((s) => [s.state, s.name, s.drained, s.problems, isUnprotected(s)]), topology.borders, topology.blocked, marked, hops,
      drains.map(({ switches, state }) => [switches, state]),
      topology.links.map((l) => [l.state, l.drained, l.problems, l.weight, getDirectionStyle(l.a_to_b), getDirectionStyle(l.b_to_a)]),
      getTreeKey(tree), tree?.edges, tree?.members, tree?.twin, twin?.edges];
    if (JSON.stringify(renderState) !== this.#renderKey) this.#drawMap();
    this.#renderKey = JSON.stringify(renderState);
  }

  // Arrow keys move the cursor, Enter opens its switch, and +, - and 0 zoom. Returns whether `key` was handled.
  #handleKey(key) {
    const { zoom, x, y } = this.#view, factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[key];
    if (key in ARROW_DIRECTIONS) this.#moveCursor(ARROW_DIRECTIONS[key]);
    else if (key === "Enter" && this.#cursor) location.hash = `switch/${this.#cursor}`;
    else if (key === "0" || zoom * factor <= 1) this.#setView(1, 0, 0);
    else if (factor) this.#setView(Math.min(40, zoom * factor), x * factor, y * factor);
    else return false;
    if (key !== "Enter" && this.#view.zoom > 1) this.#centreOnCursor();
    return true;
  }

  // Moves the cursor to the nearest switch in direction [dx, dy]. Perpendicular distance has twice the weight.
  #moveCursor([dx, dy]) {
    const project = this.#createProjection(), { switches } = this.#topology;
    let nearest = this.#layout.points.has(this.#cursor) ? undefined : switches[0], minDistance = Infinity;
    for (const node of nearest ? [] : switches) {
      const [x, y] = project(node.dpid).map((value, axis) => value - project(this.#cursor)[axis]);
      const forwardDistance = x * dx + y * dy, distance = forwardDistance + 2 * Math.abs(x * dy - y * dx);
      if (forwardDistance > 0.01 && distance < minDistance) [nearest, minDistance] = [node, distance];
    }
    if (!nearest) return;
    this.#cursor = nearest.dpid;
    this.#liveRegion.textContent = ["Switch", getSwitchName(nearest), nearest.state, ...formatProblems(nearest)].join(", ");
    this.#drawMap();
  }

  #centreOnCursor() {
    if (!this.#layout.points.has(this.#cursor)) return;
    const { width, height } = this.element.getBoundingClientRect(), [x, y] = this.#createProjection()(this.#cursor), view = this.#view;
    this.#setView(view.zoom, view.x + width / 2 - x, view.y + height / 2 - y);
  }

  #getDrainState(...switches) {
    return this.#drains.find((drain) => drain.switches.every((dpid) => switches.includes(dpid)))?.state;
  }

  #setView(zoom, x, y) {
    this.#view = { zoom, x, y };
    this.#drawMap();
  }

  #createProjection() {
    const { width, height } = this.element.getBoundingClientRect(), view = this.#view;
    const points = [...this.#layout.points.values()], margin = Math.min(MARGIN_PX, width / 16);
    const [xs, ys] = [0, 1].map((axis) => [Math.min, Math.max].map((getExtreme) => getExtreme(...points.map((p) => p[axis]))));
    const computeScale = (extent, [min, max]) => (extent - 2 * margin) / (max - min || 1e-9);
    const maxScaleX = computeScale(width - margin, xs), maxScaleY = computeScale(height - margin / 2, ys), maxHeight = 220 * (ys[1] - ys[0]);
    const scales = this.#layout.tiered ? [maxScaleX, Math.min(maxScaleY, computeScale(maxHeight + 2 * margin, ys))] : [0, 1].map(() => Math.min(maxScaleX, maxScaleY));
    return (dpid) => {
      const [x, y] = this.#layout.points.get(dpid), [scaleX, scaleY] = scales.map((scale) => scale * view.zoom);
      return [width / 2 + view.x + scaleX * (x - (xs[0] + xs[1]) / 2), height / 2 + view.y + scaleY * (y - (ys[0] + ys[1]) / 2)];
    };
  }

  #drawMap() {
    const { switches, links, borders, blocked } = this.#topology, tree = this.#tree, project = this.#createProjection();
    const names = new Map(switches.map((node) => [node.dpid, getSwitchName(node)])), viewport = this.element.getBoundingClientRect();
    // `spacing`, the pixels per switch along each axis, determines the symbol scale and the number of labels.
    const spacing = (this.#view.zoom * Math.min(viewport.width, viewport.height)) / Math.sqrt(switches.length), symbolScale = Math.min(1.4, Math.max(0.65, spacing / 60));
    const createLine = (a, b, className, ...children) => {
      const [x1, y1] = project(a), [x2, y2] = project(b);
      return createSvg("line", { x1, y1, x2, y2, class: className }, ...children);
    };
    // Parallel links are offset from each other. Each half of a link shows the load that its endpoint transmits.
    const parallelIndexes = new Map();
    const elements = links.map((link) => {
      const { a, b, state } = link, pair = `${a.switch} ${b.switch}`, fragment = `link/${a.switch}/${a.port}`;
      const parallelIndex = parallelIndexes.set(pair, (parallelIndexes.get(pair) ?? -1) + 1).get(pair), [[ax, ay], [bx, by]] = [project(a.switch), project(b.switch)];
      const shift = (9 * Math.ceil(parallelIndex / 2) * (parallelIndex % 2 ? 1 : -1)) / (Math.hypot(bx - ax, by - ay) || 1);
      const linkClass = link.drained ? "drained" : isLossy(link) ? "losing" : state;
      const halves = tree || linkClass === "drained" || state !== "up"
        ? [createLine(a.switch, b.switch, `link ${linkClass} ${this.#getDrainState(a.switch, b.switch) ?? ""}`)]
        : [[ax, ay, getDirectionStyle(link.a_to_b, link.b_to_a)], [bx, by, getDirectionStyle(link.b_to_a, link.a_to_b)]].map(([x1, y1, [className, width]]) =>
          createSvg("line", { x1, y1, x2: (ax + bx) / 2, y2: (ay + by) / 2, class: className, "stroke-width": width * Math.min(1, symbolScale) }));
      const rates = [link.a_to_b, link.b_to_a].map((direction) => formatRate(direction.booked + direction.other)).join(" forward, ");
      const problems = formatProblems(link).map((problem) => `\n${problem}`).join("");
      return createSvg("g", { "data-place": fragment, transform: `translate(${shift * (ay - by)} ${shift * (bx - ax)})` },
        createLine(a.switch, b.switch, `target ${fragment === this.#marked ? "marked" : link.problems.length ? "trouble" : ""}`), ...halves,
        ...renderDrainBadge(this.#drains.find(({ switches: ends }) => ends.join(" ") === [a.switch, b.switch].sort().join(" "))?.state, (ax + bx) / 2, (ay + by) / 2),
        createSvg("title", {}, `${names.get(a.switch)} - ${names.get(b.switch)}: ${state}${link.drained ? ", drained" : ""}, weight ${formatNumber(link.weight)}\n${rates} reverse${problems}`));
    });

    elements.push(...blocked.map((port) => renderBlockedPort(port, project, names)));
    elements.push(...renderBorders(borders, switches.map((node) => project(node.dpid)), project, names));

    // Highlight the links and switches shared with the twin, then draw the twin's edges with an offset.
    for (const { a, b } of tree?.twin?.shared_links ?? []) if (names.has(a.switch) && names.has(b.switch)) elements.push(createLine(a.switch, b.switch, "shared"));
    for (const [cx, cy] of tree?.twin?.shared_switches.filter((dpid) => names.has(dpid)).map(project) ?? []) elements.push(createSvg("circle", { class: "shared", cx, cy, r: 17 }));
    for (const ends of this.#twin?.edges.filter((edge) => edge.every((dpid) => names.has(dpid))) ?? []) {
      const [[ax, ay], [bx, by]] = ends.map(project), shift = 5 / (Math.hypot(bx - ax, by - ay) || 1);
      elements.push(createSvg("g", { transform: `translate(${shift * (ay - by)} ${shift * (bx - ax)})` }, createLine(...ends, "twin")));
    }

    const edges = getEdgeKeys(tree);
    for (const [key, changeTime] of this.#edgeChangeTimes) if (performance.now() - changeTime > FADE_MS) this.#edgeChangeTimes.delete(key);
    for (const key of new Set([...this.#edgeChangeTimes.keys(), ...edges])) {
      if (!key.split(" ").every((dpid) => names.has(dpid))) continue;
      const age = performance.now() - this.#edgeChangeTimes.get(key);
      const edge = createLine(...key.split(" "), `edge ${!edges.has(key) ? "removed" : age < FADE_MS ? "added" : ""}`);
      if (age < FADE_MS) edge.style.animationDelay = `${-age}ms`;
      elements.push(edge);
    }

    for (const { from, to } of this.#hops) if (names.has(from.switch) && names.has(to.switch)) elements.push(createLine(from.switch, to.switch, "edge path"));

    const onTree = new Set(tree?.edges.flat());
    const degrees = new Map(), getDegree = ({ dpid }) => degrees.get(dpid) ?? 0;
    for (const end of links.flatMap(({ a, b }) => [a.switch, b.switch])) degrees.set(end, 1 + (degrees.get(end) ?? 0));
    const nodes = switches.map((node) => {
      const members = tree?.members.filter((member) => member.switch === node.dpid) ?? [];
      const roles = {
        cursor: node.dpid === this.#cursor,
        root: node.dpid === tree?.root,
        trouble: node.problems.length > 0 || (tree?.state === "degraded" && members.some((member) => !member.served)),
        member: members.length > 0,
        branch: node.dpid !== tree?.root && Boolean(tree?.branch_nodes.includes(node.dpid)),
        "on-tree": onTree.has(node.dpid),
        marked: this.#marked === `switch/${node.dpid}`,
        drained: node.drained,
        plain: !tree,
        exposed: !tree && isUnprotected(node),
      };
      const rank = roles.cursor || roles.marked ? 0 : [...Object.values(roles), true].indexOf(true) - 1;
      return { node, roles, rank, isLeaf: getDegree(node) <= 2, drain: this.#getDrainState(node.dpid), ports: members.flatMap((member) => member.port ?? []), point: project(node.dpid) };
    }).sort((a, b) => a.rank - b.rank || getDegree(b.node) - getDegree(a.node));
    elements.push(...nodes.map((item) => renderSwitch(item, symbolScale)).reverse(), ...renderLabels(nodes, symbolScale, spacing < 80 && switches.length > 60, viewport, this.#layout.tiered));
    this.element.replaceChildren(...elements);
  }
}

// Draws a curve, to avoid covering a link between the same switches. A bar marks the blocked `port`.
function renderBlockedPort(port, project, names) {
  const [x, y] = project(port.switch), peer = port.leads_to.find((end) => end.switch !== port.switch);
  const [dx, dy] = peer ? project(peer.switch).map((value, axis) => value - [x, y][axis]) : [30, -30], length = Math.hypot(dx, dy);
  const curveOffset = peer ? Math.min(50, length / 3) : 0;
  return createSvg("g", { class: "blocked", "data-place": `switch/${port.switch}`, transform: `translate(${x} ${y}) rotate(${(180 / Math.PI) * Math.atan2(dy, dx)})` },
    createSvg("title", {}, `${names.get(port.switch)}:${port.port} is blocked`),
    createSvg("path", { d: `M0 0 Q${length / 2} ${-curveOffset} ${length} 0` }), createSvg("line", { x1: 22, x2: 22, y1: -7 - (44 * curveOffset) / length, y2: 7 - (44 * curveOffset) / length }));
}

// Draws each border as an arrow away from the centroid of `points`. Borders of one switch get different angles.
function renderBorders(borders, points, project, names) {
  const centroid = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
  return borders.map((border) => {
    const [x, y] = project(border.switch), siblings = borders.filter((other) => other.switch === border.switch);
    const angleDegrees = (180 / Math.PI) * Math.atan2(y - centroid[1], x - centroid[0]) + 35 * (siblings.indexOf(border) - siblings.length / 2) - 20;
    return createSvg("g", { class: `border ${border.state}`, "data-place": `switch/${border.switch}`, transform: `translate(${x} ${y}) rotate(${angleDegrees})` },
      createSvg("title", {}, `${names.get(border.switch)}:${border.port} leads to fabric ${border.neighbour.fabric}: ${border.state.replace("_", " ")}`),
      createSvg("line", { x2: 26 }), createSvg("path", { d: "M26 -5 L35 0 L26 5 Z" }));
  });
}

// Returns a list with the badge for the state `drain`, or an empty list if that state has no icon.
const renderDrainBadge = (drain, x, y) => (drain in DRAIN_ICONS
  ? [createSvg("g", { class: `badge ${drain}`, transform: `translate(${x} ${y})` }, createSvg("circle", { r: 7 }), createSvg("text", { y: 3.5 }, DRAIN_ICONS[drain]))] : []);

function renderSwitch({ node, roles, drain, ports, point }, symbolScale) {
  const classes = Object.keys(roles).filter((role) => roles[role]).join(" ");
  const tooltipLines = [getSwitchName(node), node.dpid, node.state, ...(node.drained ? [`drained: ${drain}`] : []), ...formatProblems(node),
    `${formatNumber(node.flows)} flows`, ...(ports.length ? [`member ports ${ports.join(", ")}`] : [])];
  const group = createSvg("g", { class: `switch ${classes}`, transform: `translate(${point}) scale(${symbolScale})`, "data-dpid": node.dpid, "data-place": `switch/${node.dpid}` },
    createSvg("title", {}, tooltipLines.join("\n")), createSvg("circle", { class: "target", r: 9 }));
  const hasFrame = roles.root || roles.branch, isHighlighted = roles.member || roles.trouble;
  if (hasFrame) group.append(createSvg("rect", { class: "frame", x: -6.5, y: -6.5, width: 13, height: 13, rx: 2 }));
  if (isHighlighted || !hasFrame) group.append(createSvg("circle", { class: "dot", r: isHighlighted ? (hasFrame ? 4.5 : 6) : roles.plain ? 4 : 3 }));
  group.append(...renderDrainBadge(drain, -11, -11));
  return group;
}

// Labels `nodes` in priority order, each at the first candidate position that overlaps no symbol or label.
function renderLabels(nodes, symbolScale, isDense, viewport, tiered) {
  const labelOffset = 9 * symbolScale, labels = [], hasTree = nodes.some(({ roles }) => roles.root), maxY = Math.max(...nodes.map(({ point }) => point[1]));
  const boxes = nodes.filter(({ rank }) => rank < 4 || !(isDense && hasTree)).map(({ point: [x, y] }) => [x - 5 * symbolScale, y - 5 * symbolScale, x + 5 * symbolScale, y + 5 * symbolScale]);
  const isUnobstructed = (a) => a[0] >= 0 && a[2] <= viewport.width && boxes.every((b) => a[2] < b[0] || b[2] < a[0] || a[3] < b[1] || b[3] < a[1]);
  for (const { node, rank, isLeaf, point: [x, y] } of nodes) {
    if (rank > 3 && isDense && (hasTree || (tiered && isLeaf))) continue;
    const name = getSwitchName(node), text = name.length > 24 ? `${name.slice(0, 23)}…` : name, width = (text.length + 0.5) * CHARACTER_WIDTH_PX;
    const corners = [[x + labelOffset, y - 6], [x - labelOffset - width, y - 6], [x - width / 2, y - labelOffset - 12], [x - width / 2, y + labelOffset]];
    if (tiered) corners.unshift(corners[y === maxY ? 3 : 2]); // Prefer the side opposite the links.
    const box = corners.map(([left, top]) => [left, top, left + width, top + 12]).find(isUnobstructed);
    if (!box) continue;
    boxes.push(box);
    labels.push(createSvg("text", { class: `label ${rank < 4 ? "strong" : ""}`, x: box[0] + width / 2, y: box[3] - 2, "text-anchor": "middle" }, text));
  }
  return labels;
}
