// Computes switch positions from configured coordinates, from tiers, or from hop counts.
// A tiered layout may be stretched to fill the viewport; the other two keep their aspect ratio.

// Approximate: a row can exceed it, because each block is rounded up to full columns.
const LEAVES_PER_ROW = 40;

export function computeLayout(switches, links) {
  const indexByDpid = new Map(switches.map((node, i) => [node.dpid, i]));
  const neighbours = switches.map(() => []);
  for (const link of links) {
    const a = indexByDpid.get(link.a.switch), b = indexByDpid.get(link.b.switch);
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const positionedCount = switches.filter((node) => node.position).length;
  const hasCoordinates = 2 * positionedCount > switches.length, tiers = detectTiers(neighbours.map((list) => [...new Set(list)]));
  const points = hasCoordinates ? layOutByCoordinates(switches, neighbours) : tiers ? layOutByTiers(tiers, neighbours) : layOutByHopCount(neighbours);
  return { points: new Map(switches.map((node, i) => [node.dpid, points[i]])), tiered: Boolean(tiers) && !hasCoordinates };
}

// Returns the switch indexes of each tier, leaves first, or null unless the graph is a leaf-spine network or a fat tree.
// A leaf has no neighbour of lower degree, and most leaves have the same uplinks as another leaf.
function detectTiers(neighbours) {
  const nodes = neighbours.map((_, i) => i), getDegree = (i) => neighbours[i].length;
  let leaves = nodes.filter((i) => neighbours[i].every((j) => getDegree(j) >= getDegree(i)) && neighbours[i].some((j) => getDegree(j) > getDegree(i)));
  // Exclude campus core switches: their degree is also a local minimum, but far above the median.
  const medianDegree = leaves.map(getDegree).sort((a, b) => a - b)[leaves.length >> 1];
  leaves = leaves.filter((i) => getDegree(i) <= 2 * medianDegree);
  if (!leaves.length && nodes.length > 4) leaves = neighbours[0]; // Equal numbers of spines and leaves.
  const tier = new Map(leaves.map((i) => [i, 0])), getUplinkKey = (i) => neighbours[i].filter((j) => tier.get(j) !== 0).sort().join();
  const leafCounts = new Map(leaves.map((i) => [getUplinkKey(i), 0]));
  for (const i of leaves) leafCounts.set(getUplinkKey(i), leafCounts.get(getUplinkKey(i)) + 1);
  if (leaves.length < 2 || leaves.filter((i) => leafCounts.get(getUplinkKey(i)) > 1).length < 0.6 * leaves.length) return null;
  for (const [i, level] of tier) for (const j of neighbours[i]) if (!tier.has(j)) tier.set(j, level + 1);
  const sameTierFlags = nodes.flatMap((i) => neighbours[i].map((j) => tier.get(i) === tier.get(j))), tiers = [];
  for (const i of nodes) (tiers[tier.get(i) ?? 0] ??= []).push(i);
  return tiers.length > 1 && tiers.length <= 4 && 4 * sameTierFlags.filter(Boolean).length <= sameTierFlags.length ? tiers : null;
}

// Orders each upper tier by the mean x coordinate of each switch's neighbours in lower tiers.
function layOutByTiers([leaves, ...upperTiers], neighbours) {
  const points = layOutLeafBlocks(leaves, neighbours), computeMean = (values) => values.reduce((sum, value) => sum + value, 0) / (values.length || 1);
  for (const [index, row] of upperTiers.entries()) {
    const barycentres = new Map(row.map((i) => [i, computeMean(neighbours[i].filter((j) => points[j]).map((j) => points[j][0]))]));
    const width = row.length < leaves.length && leaves.length <= LEAVES_PER_ROW ? 0.8 : 1;
    [...row].sort((a, b) => barycentres.get(a) - barycentres.get(b) || a - b).forEach((i, offset) => (points[i] = [width * ((offset + 0.5) / row.length - 0.5), -1 - index]));
  }
  return points;
}

// Groups `leaves` by first uplink. With more than LEAVES_PER_ROW leaves, each group is a block of several rows.
function layOutLeafBlocks(leaves, neighbours) {
  const groups = [], rowCount = Math.ceil(leaves.length / LEAVES_PER_ROW), cells = [];
  for (const i of leaves) (groups[Math.min(...neighbours[i], neighbours.length)] ??= []).push(i);
  let columnCount = 0;
  for (const group of groups.filter(Boolean)) {
    if (columnCount && rowCount > 1) columnCount++;
    group.forEach((i, offset) => (cells[i] = [columnCount + Math.floor(offset / rowCount), offset % rowCount]));
    columnCount += Math.ceil(group.length / rowCount);
  }
  return cells.map(([column, row]) => [(column + 0.5) / columnCount - 0.5, row / Math.max(rowCount / 2, 4)]);
}

function layOutByCoordinates(switches, neighbours) {
  const positions = switches.map((node) => node.position && [node.position[0], -node.position[1]]);
  const knownPositions = positions.filter(Boolean);
  const getExtent = (axis) => Math.max(...knownPositions.map((p) => p[axis])) - Math.min(...knownPositions.map((p) => p[axis]));
  const overlapOffset = (Math.max(getExtent(0), getExtent(1)) || 1) / 70;
  const occupied = new Set();
  return positions.map((point, i) => {
    const neighbourPositions = neighbours[i].map((j) => positions[j]).filter(Boolean);
    const anchors = neighbourPositions.length ? neighbourPositions : knownPositions;
    let [x, y] = point ?? [0, 1].map((axis) => anchors.reduce((sum, p) => sum + p[axis], 0) / anchors.length);
    if (occupied.has(`${x},${y}`)) [x, y] = [x + overlapOffset * Math.cos(i * 2.4), y + overlapOffset * Math.sin(i * 2.4)];
    occupied.add(`${x},${y}`);
    return [x, y];
  });
}

// Stress minimisation by stochastic gradient descent. A fixed seed makes the layout deterministic.
function layOutByHopCount(neighbours) {
  const nodeCount = neighbours.length;
  const hops = neighbours.map((_, origin) => {
    const row = new Array(nodeCount).fill(-1), queue = [origin];
    row[origin] = 0;
    for (const node of queue) {
      for (const next of neighbours[node]) if (row[next] < 0) { row[next] = row[node] + 1; queue.push(next); }
    }
    return row;
  });
  const maxDistance = 1 + hops.reduce((maxHops, row) => Math.max(maxHops, ...row), 1);
  let seed = 1;
  const nextRandom = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const points = neighbours.map(() => [nextRandom(), nextRandom()]);
  const iterationCount = 40, sampleCount = Math.min(4 * nodeCount * nodeCount, 150000);
  for (let iteration = 0; iteration < iterationCount; iteration++) {
    const learningRate = maxDistance ** 2 * (0.05 / maxDistance ** 2) ** (iteration / (iterationCount - 1));
    for (let sample = 0; sample < sampleCount; sample++) {
      const i = Math.floor(nextRandom() * nodeCount), j = Math.floor(nextRandom() * nodeCount);
      if (i === j) continue;
      const targetDistance = hops[i][j] < 0 ? maxDistance * 0.7 : hops[i][j];
      const dx = points[i][0] - points[j][0], dy = points[i][1] - points[j][1], length = Math.hypot(dx, dy) || 1e-6;
      const step = (Math.min(1, learningRate / targetDistance ** 2) * (length - targetDistance)) / (2 * length);
      points[i][0] -= step * dx; points[i][1] -= step * dy;
      points[j][0] += step * dx; points[j][1] += step * dy;
    }
  }
  return points;
}
