import { percent, svg } from "./dom.js";

const MARGIN = 36;
const MAX_HEIGHT = 320;

// The structure to scale, with its supports, its sensors, and the likeliest place of a loss.
export function drawStructure(model, damage, width) {
  const points = model.elements.flatMap((element) => [element.from_m, element.to_m]);
  const [xs, ys] = [0, 1].map((axis) => points.map((point) => point[axis]));
  const [left, right, bottom, top] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const scale = Math.min((width - 2 * MARGIN) / (right - left), MAX_HEIGHT / (top - bottom));
  const place = ([x, y]) => [width / 2 + (x - (left + right) / 2) * scale, MARGIN + (top - y) * scale];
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
  const supports = model.supports_m.map(place).map(([x, y]) => svg("path", { d: `M${x} ${y + 4}l8 13h-16z`, class: "support" }));
  const sensors = model.sensors.flatMap(({ id, at_m }) => {
    const [cx, cy] = place(at_m);
    return [svg("circle", { cx, cy, r: 5, class: "sensor" }), svg("text", { x: cx, y: cy + 22 }, id)];
  });
  const height = 2 * MARGIN + (top - bottom) * scale;
  const summary = { width, height, role: "img", "aria-label": "The structure, its supports and its sensors" };
  return svg("svg", summary, ...elements.flat(), ...supports, ...sensors);
}
