import { percent, svg } from "./dom.js";

const MARGIN = 36;
const MAX_HEIGHT = 320;

// The structure to scale, with its supports, its sensors, and the likeliest place of a loss.
export function drawStructure(model, damage, width) {
  const project = (point) => model.view.map((row) => row.reduce((sum, weight, axis) => sum + weight * point[axis], 0));
  const points = [...model.elements.flatMap((element) => [element.from_m, element.to_m]), ...model.lines_m.flat(), ...model.supports_m].map(project);
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const scale = Math.min((width - 2 * MARGIN) / (right - left || 1e-9), MAX_HEIGHT / (top - bottom));
  const onPage = ([x, y]) => [width / 2 + (x - (left + right) / 2) * scale, MARGIN + (top - y) * scale];
  const place = (point) => onPage(project(point));
  const same = (a) => (b) => a.member === b.member && a.element === b.element;
  const worst = damage?.candidates[0];

  const elements = model.elements.map((element) => {
    const [[x1, y1], [x2, y2]] = [place(element.from_m), place(element.to_m)];
    const result = damage?.elements.find(same(element));
    const isBlind = result && !result.detectable_loss;
    const isLost = worst && same(element)(worst);
    const reach = isBlind ? ": a blind spot" : result ? `: a loss of ${percent(result.detectable_loss)} would show` : "";
    const gap = Math.min(0.2, 0.7 / Math.hypot(x2 - x1, y2 - y1));
    const [dx, dy] = [gap * (x2 - x1), gap * (y2 - y1)];
    const line = svg(
      "line",
      { x1: x1 + dx, y1: y1 + dy, x2: x2 - dx, y2: y2 - dy, class: `element${isLost ? " lost" : isBlind ? " blind" : ""}` },
      svg("title", {}, `${element.member}, element ${element.element}${reach}`),
    );
    const label = { x: (x1 + x2) / 2, y: (y1 + y2) / 2 - 16, class: "lost" };
    return isLost ? [line, svg("text", label, `−${percent(worst.loss)}`)] : [line];
  });
  const lines = model.lines_m.map((ends) => svg("polyline", { points: ends.map(place).join(" "), class: "outline" }));
  const supports = model.supports_m.map(place).map(([x, y]) => svg("path", { d: `M${x} ${y + 4}l8 13h-16z`, class: "support" }));
  const sensors = model.sensors.flatMap(({ id, at_m }) => {
    const [cx, cy] = place(at_m);
    return [svg("circle", { cx, cy, r: 5, class: "sensor" }), svg("text", { x: cx, y: cy + 22 }, id)];
  });
  const height = 2 * MARGIN + (top - bottom) * scale;
  const summary = { width, height, class: model.kind, role: "img", "aria-label": "The structure, its supports and its sensors" };
  return svg("svg", summary, ...lines, ...elements.flat(), ...supports, ...sensors);
}
