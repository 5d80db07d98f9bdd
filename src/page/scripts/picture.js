// The plant as a picture: its streams, or else its variables and what links them.
"use strict";
/* global element, section, note, figure, withUnit, isInAlarm */
/* exported picture */

const DRAWN = 45;
const TAGS = 3;
/** A letter's width and a line's height, in pixels. */
const LETTER = 7;
const LINE = 15;

/** The variables nearest to the `first` ones, so that a large plant is drawn a neighbourhood at a time.
 * @param {number[]} all @param {number[][]} groups of those that touch @param {number[]} first */
function neighbourhood(all, groups, first) {
  if (all.length <= DRAWN) return all;
  /** @type {Map<number, number[][]>} */
  const groupsOf = new Map(all.map((k) => [k, []]));
  for (const group of groups) for (const k of group) groupsOf.get(k)?.push(group);
  const found = new Set(first.filter((k) => groupsOf.has(k)).slice(0, DRAWN / 4));
  if (!found.size) found.add(all[0]);
  for (const k of found) for (const next of groupsOf.get(k)?.flat() ?? []) if (found.size < DRAWN / 2) found.add(next);
  return [...found];
}

/** For each variable, the sensors that read it. @param {Structure} plant */
function readersOf(plant) {
  /** @type {number[][]} */
  const readers = plant.variables.map(() => []);
  for (const [sensor, { variable }] of plant.sensors.entries()) if (variable !== null) readers[variable].push(sensor);
  return readers;
}

/** A variable's name, its tags and its value, with the class that styles it.
 * @param {Structure} plant @param {Latest} now @param {number} variable @param {number[]} readers */
function labelOf(plant, now, variable, readers) {
  const { name, unit } = plant.variables[variable];
  const isOut = (/** @type {number} */ sensor) => now.states[sensor] === "out_of_service";
  const tag = (/** @type {number} */ sensor) => (isInAlarm(now, sensor) ? "⚠ " : "") + plant.sensors[sensor].tag + (isOut(sensor) ? " (out)" : "");
  const worstFirst = [...readers].sort((a, b) => Number(isInAlarm(now, b)) - Number(isInAlarm(now, a)));
  const tags = [...worstFirst.slice(0, TAGS).map(tag), ...(readers.length > TAGS ? [`and ${readers.length - TAGS} more`] : [])];
  const value = now.values[variable] === null ? "unknown" : withUnit(figure(now.values[variable]), unit);
  const lines = [{ text: name, kind: "name" }, ...tags.map((text) => ({ text, kind: "tag" })), { text: value, kind: "value" }];
  let style = now.statuses[variable];
  if (readers.some((sensor) => isInAlarm(now, sensor))) style = "faulty";
  else if (readers.some(isOut)) style += " out-of-service";
  // The width does not follow the value's digits, so that the picture holds still.
  const letters = Math.max(name.length, ...tags.map((text) => text.length), withUnit("00.000", unit).length, value.length - 1);
  return { variable, lines, style, width: LETTER * letters + 14, height: LINE * lines.length + 8, labelpos: "c" };
}

/** @param {Structure} plant @param {Latest} now @param {number[]} focus @param {(variable: number) => string} address @param {number} room */
function picture(plant, now, focus, address, room) {
  const hasStreams = plant.nodes.length > 0;
  const isUpright = hasStreams && room < 640;
  const all = plant.variables.flatMap((variable, k) => (variable.ends || !hasStreams ? [k] : []));
  /** @type {number[][]} */
  const groups = hasStreams ? plant.nodes.map(() => []) : plant.links.map((link) => link.variables);
  for (const k of hasStreams ? all : []) for (const node of plant.variables[k].ends ?? []) if (node !== null) groups[node].push(k);
  const shown = neighbourhood(all, groups, focus);

  const graph = new dagre.graphlib.Graph({ multigraph: true });
  graph.setGraph({ rankdir: isUpright ? "TB" : "LR", ranksep: 36, nodesep: 16, edgesep: 8 });
  const readers = readersOf(plant);
  const label = (/** @type {number} */ k) => labelOf(plant, now, k, readers[k]);
  const box = (/** @type {string} */ name) => ({ name, width: name ? LETTER * name.length + 16 : 2, height: name ? 30 : 2 });
  for (const k of shown) {
    const ends = plant.variables[k].ends?.map((node, end) => {
      const id = node === null ? `outside ${k} ${end}` : `node ${node}`;
      graph.setNode(id, box(node === null ? "" : plant.nodes[node]));
      return id;
    });
    if (hasStreams && ends) graph.setEdge(ends[0], ends[1], label(k), String(k));
    else graph.setNode(`variable ${k}`, label(k));
  }
  for (const [number, link] of plant.links.entries())
    for (const k of graph.nodeCount() < 2 * DRAWN ? link.variables.filter((variable) => shown.includes(variable)) : []) {
      graph.setNode(`link ${number}`, box(link.name));
      graph.setEdge(`variable ${k}`, `link ${number}`, {}, "link");
    }
  dagre.layout(graph);

  const arrow = element("svg:marker", { id: "arrow", viewBox: "0 0 8 8", refX: 8, refY: 4, markerWidth: 10, markerHeight: 10, markerUnits: "userSpaceOnUse", orient: "auto" });
  arrow.append(element("svg:path", { d: "M0 0L8 4L0 8z" }));
  /** @type {{x: number, y: number}[]} */
  const corners = [];
  const svg = element("svg:svg", {}, arrow);
  for (const shape of [...graph.edges().map((/** @type {any} */ edge) => graph.edge(edge)), ...graph.nodes().map((/** @type {string} */ id) => graph.node(id))]) {
    const { x, y, width, height, variable: k } = shape;
    const [left, top] = [x - width / 2, y - height / 2];
    const whole = k === undefined ? element("svg:g") : element("svg:a", { href: address(k), class: shape.style, "data-key": k });
    if (x !== undefined) corners.push({ x: left, y: top }, { x: left + width, y: top + height });
    if (shape.points) {
      const points = shape.lines ? pastLabel(shape, isUpright) : shape.points;
      corners.push(...points);
      whole.append(element("svg:polyline", { points: points.map((/** @type {DOMPoint} */ p) => `${p.x},${p.y}`).join(" "), "marker-end": shape.lines ? "url(#arrow)" : "none" }));
    } else if (shape.name || shape.lines) whole.append(element("svg:rect", { x: left, y: top, width, height, rx: shape.lines ? 14 : 4 }));
    if (shape.name) whole.append(element("svg:text", { x, y: y + 4 }, shape.name));
    for (const [place, { text, kind }] of (shape.lines ?? []).entries()) whole.append(element("svg:text", { x, y: top + LINE * (place + 1), class: kind }, text));
    svg.append(whole);
  }
  const [xs, ys] = [corners.map((corner) => corner.x), corners.map((corner) => corner.y)];
  const [left, top] = [Math.min(...xs) - 8, Math.min(...ys) - 8];
  const [width, height] = [Math.max(...xs) + 8 - left, Math.max(...ys) + 8 - top];
  svg.setAttribute("viewBox", `${left} ${top} ${width} ${height}`);
  svg.setAttribute("width", String(Math.max(0.7 * width, Math.min(width, room))));
  const part = shown.length < all.length ? ` This is the neighbourhood of the alarm or of your choice: ${shown.length} of ${all.length}.` : "";
  return section("picture", hasStreams ? "Flowsheet" : "Variables and equations", svg, note(`Solid: measured. Dashed: deduced. Dotted: unknown. Thick with ⚠: its meter is in an alarm. Grey with (out): its meter is out of service. Choose one for its trend.${part}`));
}

/** An edge's points, led along one side of its label and not through it.
 * @param {{x: number, y: number, width: number, height: number, points: {x: number, y: number}[]}} edge @param {boolean} isUpright */
function pastLabel({ x, y, width, height, points }, isUpright) {
  const along = (/** @type {{x: number, y: number}} */ point) => (isUpright ? point.y - y : point.x - x);
  const way = Math.sign(along(points[points.length - 1]));
  const side = [-way, way].map((end) => (isUpright ? { x: x - width / 2, y: y + (end * height) / 2 } : { x: x + (end * width) / 2, y: y + height / 2 }));
  return points.flatMap((point) => (Math.abs(along(point)) < 1 ? side : [point]));
}
