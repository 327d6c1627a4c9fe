import { band, Chart, limit, trend } from "./charts.js";
import { card, empty, html, show, svg } from "./dom.js";
import { labeller } from "./drawing.js";
import { periodPicker, scaled, scaledBand } from "./trends.js";
import { force, percent, prefix, when } from "./words.js";

export function loadInWords({ identifiable, value, low, high, unit, buckling_ratio, node, reason }, several) {
  if (!identifiable) return `Cannot tell, because ${reason ?? "it has not been estimated yet"}.`;
  const share = buckling_ratio ? `, ${percent(buckling_ratio)} of buckling${several ? " if alone" : ""}` : "";
  return `${force(value, unit)} (95 %: ${force(low, unit)} to ${force(high, unit)})${node ? ` at node ${node}` : ""}${share}${reason ? `; ${reason}` : ""}.`;
}

// The estimate and its interval on a ruler with zero, the limits, and the buckling load on its side.
function ruler(load, { value, low, high }, width) {
  const buckling = load.buckling.filter((force) => force * value > 0).map((force) => [force, "buckling"]);
  const marks = [...buckling, ...(load.limits ?? []).map((force) => [force, "limit"]), [0, ""]];
  const [least, most] = [Math.min, Math.max].map((pick) => pick(low, high, ...marks.map(([force]) => force)));
  const x = (force) => 8 + (width - 16) * (force - least) / (most - least || 1);
  const inside = (at, text, half = 3.6) => Math.max(half * text.length, Math.min(width - half * text.length, at));
  const label = labeller();
  return svg("svg.ruler", { width, height: 78, "aria-hidden": true },
    svg("path.track", { d: `M8 32H${width - 8}` }),
    svg("path.interval", { d: `M${x(low)} 32H${x(high)}` }),
    marks.map(([at, word]) => {
      const text = word ? `${word} ${force(at, load.unit)}` : "0";
      return [svg(`path.tick.${word}`, { d: `M${x(at)} 21v22` }), label("text", [inside(x(at), text), 58], text) ?? label("text", [inside(x(at), text), 73], text)];
    }),
    svg("circle.sensor", { cx: x(value), cy: 32, r: 5 }), svg("text.now", { x: inside(x(value), force(value, load.unit), 4.6), y: 14 }, force(value, load.unit)));
}

export function loadsTab(id, around) {
  const [parts, list] = [new Map(), html("div.stack")];
  const picker = periodPicker(id, (trends, shared) => {
    for (const { load, chart } of parts.values()) {
      const series = trends.loads.find((one) => one.id === load.id);
      if (!series) {
        chart.say("It was not estimated in this period.");
        continue;
      }
      const [factor, letter] = prefix(Math.max(...series.value.map(Math.abs)));
      const limits = (load.limits ?? []).map((at) => [limit(`limit ${force(at, load.unit)}`), shared.xs.map(() => at / factor)]);
      chart.draw({
        ...shared, y: `Load (${letter}${load.unit})`,
        series: [...band("95 % interval", scaledBand(series, 1 / factor)), [trend("estimate", "accent"), scaled(series.value, 1 / factor)], ...limits],
      });
    }
  }, around);

  async function refresh(_, structure, latest) {
    const loads = structure.model?.loads ?? [];
    picker.node.hidden = !loads.length;
    if (!loads.length) return show(list, card("", empty("No load is estimated here. That takes a model with a load marked estimate = true, or a cable.")));
    for (const load of loads) {
      if (!parts.has(load.id)) {
        const part = { load, now: html("div.load"), chart: new Chart(220) };
        parts.set(load.id, part);
        list.append(card(load.id, part.now, part.chart.node));
      }
      const [{ now, chart }, estimate] = [parts.get(load.id), latest?.loads.find((one) => one.id === load.id) ?? {}];
      show(now, html("p", loadInWords(estimate, loads.length > 1), latest && html("span.faint", ` From the window that ended ${when(latest.end)}.`)), estimate.identifiable && ruler(load, estimate, chart.node.clientWidth));
    }
    await picker.refresh(structure);
  }

  return { node: html("div.stack", picker.node, list), refresh };
}
