// The network as a map. Each half of a line shows the load that leaves the node at its end.

import { byId, svg } from "./dom.js";
import { percent, rate } from "./format.js";

const MARGIN = { x: 44, y: 24 };
const LETTER_WIDTH = 7;
const MANY_NODES = 20;

export const arcKey = (arc) => JSON.stringify([arc.id, arc.from]);
export const loadOf = (arc) => (arc.capacity ? Math.min((arc.planned + arc.background) / arc.capacity, 1) : 1);

function loadClass(arc) {
  if (arc.background >= arc.capacity) return "load-4";
  return `load-${[0.005, 0.4, 0.8].filter((limit) => loadOf(arc) > limit).length}`;
}

function placed(layout, width, height) {
  const points = Object.values(layout);
  const extent = (axis) => Math.max(...points.map((point) => point[axis]));
  const stretch = (value, axis, length, margin) =>
    extent(axis) ? margin + (value / extent(axis)) * (length - 2 * margin) : length / 2;
  const entries = Object.entries(layout);
  return new Map(entries.map(([name, [x, y]]) => [name, [stretch(x, 0, width, MARGIN.x), stretch(y, 1, height, MARGIN.y)]]));
}

/** Of parallel links, the fullest stands for all. */
function visibleArcs(arcs, chosenKey) {
  const found = new Map();
  for (const arc of arcs) {
    const key = JSON.stringify([arc.from, arc.to]);
    const rival = found.get(key);
    if (!rival || arcKey(arc) === chosenKey || (arcKey(rival) !== chosenKey && loadOf(arc) > loadOf(rival))) found.set(key, arc);
  }
  return [...found.values()].map((arc) => [arc, found.has(JSON.stringify([arc.to, arc.from])) ? 0.5 : 1]);
}

function labels(nodes, points) {
  const taken = [];
  return nodes.flatMap(({ name }) => {
    const text = name.length > 18 ? `${name.slice(0, 17)}…` : name;
    const [x, y] = points.get(name);
    const reach = (text.length * LETTER_WIDTH) / 2;
    if (taken.some((other) => Math.abs(other.x - x) < other.reach + reach && Math.abs(other.y - y) < 15)) return [];
    taken.push({ x, y, reach });
    return [svg("text", { x, y: y - 11 }, text)];
  });
}

export function mapElements({ layout, nodes, arcs, chosenKey, choose }) {
  const map = byId("map");
  map.classList.toggle("large", nodes.length > MANY_NODES);
  const points = placed(layout, map.clientWidth, map.clientHeight);
  const widest = Math.max(1, ...arcs.map((arc) => arc.capacity));
  const scale = nodes.length > MANY_NODES ? 0.65 : 1;
  const lines = visibleArcs(arcs, chosenKey).map(([arc, share]) => {
    const [[x1, y1], [x, y]] = [points.get(arc.from), points.get(arc.to)];
    const ends = { x1, y1, x2: x1 + (x - x1) * share, y2: y1 + (y - y1) * share };
    const title = `${arc.id}, ${arc.from} to ${arc.to}: ${percent(loadOf(arc))} of ${rate(arc.capacity)}`;
    return svg(
      "g",
      { onpointerdown: () => choose(arcKey(arc)) },
      svg("title", {}, title),
      svg("line", { ...ends, class: arcKey(arc) === chosenKey ? "target chosen" : "target" }),
      svg("line", { ...ends, class: loadClass(arc), "stroke-width": scale * (2 + 4 * Math.sqrt(arc.capacity / widest)) }),
    );
  });
  const dots = nodes.map((node) => {
    const state = node.router ? "router" : !node.up ? "down" : node.drained ? "drained" : "up";
    const [cx, cy] = points.get(node.name);
    return svg("circle", { cx, cy, r: 8 * scale, class: state }, svg("title", {}, `${node.name}: ${state}`));
  });
  return [...lines, ...dots, ...labels(nodes, points)];
}
