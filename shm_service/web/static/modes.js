import { address, get, pathOf, whenChanged } from "./api.js";
import { card, choices, empty, html, show, svg, table } from "./dom.js";
import { camera, labeller, outline, sizeOf, supports, turnable } from "./drawing.js";
import { fixed, when } from "./words.js";

const SWING = 0.13;  // of the structure's size
const PERIOD_MS = 1800;
const moved = (point, by, factor) => point.map((value, axis) => value + factor * by[axis]);

// With no model, the channels stand in a row.
function rowOf(channels) {
  const sensors = channels.map((id, index) => ({ id, at_m: [index + 0.5, 0], direction: [0, 1] }));
  return { view: [[1, 0], [0, 1]], elements: [], lines_m: [[[0, 0], [channels.length, 0]]], supports_m: [], sensors };
}

export function modesTab(id) {
  const [picks, list, about] = [html("div.bar.spread"), html("div"), html("div.bar")];
  const [measured, computed] = [html("div.drawing"), html("div.drawing")];
  const captions = [html("figcaption"), html("figcaption")];
  const pictures = html("div.pair", html("figure", captions[0], measured), html("figure", captions[1], computed));
  const node = html("div.stack", card("Mode shapes", picks, pictures, about), card("Measured against the model", list));
  let [model, shapes, chosen, angle] = [null, { modes: [] }, null, 0];
  let moves = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const current = () => shapes.modes.find(({ name }) => name && name === chosen?.name) ?? shapes.modes.find((mode) => mode === chosen) ?? shapes.modes[0];

  function frame(phase) {
    const [mode, width] = [current(), measured.clientWidth];
    if (!mode || !width) return;
    const drawn = model?.sensors.length ? model : rowOf(Object.keys(mode.shape));
    const lines = outline(drawn);
    const largest = (mode.model?.motion.flat(2) ?? []).reduce((most, value) => Math.max(most, Math.abs(value)), 1);
    const swing = SWING * sizeOf(lines.flat()) / largest;
    const reach = drawn.sensors.flatMap(({ at_m, direction }) => [-1, 1].map((sign) => moved(at_m, direction, sign * swing * largest)));
    const { height, place } = camera(drawn.view, angle, [...lines.flat(), ...reach], width, Math.min(240, width / 2));
    const isFlat = lines.flat().every((point) => point.length === 2 && point[1] === lines[0][0][1]);
    const path = (all) => all.map((points) => `M${points.map(place).join(" ")}`).join("");
    const picture = (label, shape, ...more) => {
      const name = labeller();
      const sensors = drawn.sensors.filter((sensor) => shape[sensor.id] != null).map(({ id, at_m, direction }) => {
        const [[x, y], [cx, cy]] = [place(at_m), place(moved(at_m, direction, phase * swing * shape[id]))];
        return [svg("path.stem", { d: `M${x} ${y}L${cx} ${cy}` }), svg("circle.sensor", { cx, cy, r: 4.5 }), name("text", isFlat ? [x, height - 14] : [x, y + 18], id)];
      });
      return svg("svg", { width, height, role: "img", "aria-label": label }, svg("path.outline", { d: path(lines) }), supports(drawn, place), more, sensors);
    };
    show(measured, picture("The measured shape", mode.shape));
    if (!mode.model) return show(computed, empty(model ? "None of the model's modes is like this one." : "This structure has no model to compare with."));
    const bent = shapes.lines_m.map((points, line) => points.map((point, index) => moved(point, mode.model.motion[line][index], phase * swing)));
    show(computed, picture("The model's shape", mode.model.shape, svg("path.bent", { d: path(bent) })));
  }

  function animate(time) {
    if (!node.isConnected) return;
    if (moves) frame(Math.cos(2 * Math.PI * time / PERIOD_MS));
    requestAnimationFrame(animate);
  }
  requestAnimationFrame(animate);

  function draw() {
    const mode = current();
    pictures.hidden = !mode;
    list.parentNode.hidden = !mode || !model;
    if (!mode) return show(about, html("p.faint", "Shapes come with the first window that has modes."));
    const options = shapes.modes.map((one) => [one, one.name ?? "unnamed", html("span.faint", `${one.frequency_hz.toPrecision(3)} Hz`)]);
    show(picks, choices("Mode", options, mode, (to) => { chosen = to; draw(); }));
    show(captions[0], html("strong", "Measured"), `${fixed(mode.frequency_hz, 3)} Hz, at the sensors`);
    show(captions[1], html("strong", "Model"), mode.model && `${fixed(mode.model.frequency_hz, 3)} Hz, its mode ${mode.model.mode}`);
    show(about, html("button", { onclick: () => { moves = !moves; draw(); } }, moves ? "Pause" : "Play"),
      html("span.faint.small", `From the window that ended ${when(shapes.end)}, slowed and much enlarged. `, html("a", { href: address(`${pathOf(id)}/export/shapes.uff`) }, "Download as UFF")));
    show(list, table(["Mode", "Measured (Hz)>", "Model (Hz)>", "Off by (%)>", "MAC>", "Damping (%)>"], shapes.modes.map((one) => [
      one.name ?? "unnamed", fixed(one.frequency_hz, 3), fixed(one.model?.frequency_hz, 3),
      fixed(one.model && one.frequency_hz / one.model.frequency_hz - 1, 1, 100), fixed(one.model?.mac, 3), fixed(one.damping_ratio, 2, 100)])));
    frame(1);
  }

  const load = whenChanged(async () => {
    shapes = await get(`${pathOf(id)}/shapes`);
    draw();
  });

  function refresh(_, structure) {
    model = structure.model;
    if (model?.view[0].length === 3) for (const picture of [measured, computed]) turnable(picture, (by) => { angle += by; frame(1); });
    return load(structure.windows, innerWidth);
  }

  return { node, refresh };
}
