import { Chart, drawLoad, drawSpectrum, drawTrends } from "./charts.js";
import { duration, force, get, html, percent, show, when } from "./dom.js";
import { drawStructure } from "./drawing.js";

const WINDOWS_SHOWN = 1008;

export function condition(structure) {
  if (structure.open_alarms) return ["bad", structure.open_alarms > 1 ? `${structure.open_alarms} alarms` : "alarm"];
  if (!structure.windows && !structure.last_data_at) return ["busy", "waiting for data"];
  return [structure.state === "learning" ? "busy" : "good", structure.state];
}

// One structure's card.
export class Panel {
  constructor(id) {
    this.path = `structures/${encodeURIComponent(id)}`;
    this.node = document.querySelector("#panel").content.firstElementChild.cloneNode(true);
    this.node.dataset.structure = this.part("h2").textContent = id;
    this.spectrum = new Chart(this.part(".spectrum"));
    this.trends = new Chart(this.part(".trends"));
    this.loads = new Map();
    this.windows = [];
    this.count = 0;
  }

  part(selector) {
    return this.node.querySelector(selector);
  }

  async refresh() {
    const [structure, spectrum] = await Promise.all([get(this.path), get(`${this.path}/spectrum`)]);
    const [tone, label] = condition(structure);
    Object.assign(this.part(".badge"), { className: `badge ${tone}`, textContent: label });
    show(this.part(".progress"), progress(structure));
    drawSpectrum(this.spectrum, spectrum);
    this.showDamage(structure);
    this.part(".commissioning").hidden = !structure.commissioning;
    show(this.part(".commissioning p"), structure.commissioning?.message ?? "");
    if (structure.windows === this.count) return;

    // Some spare, for windows that close between the two requests.
    const limit = Math.min(WINDOWS_SHOWN, Math.abs(structure.windows - this.count) + 10);
    const fresh = await get(`${this.path}/windows?limit=${limit}`);
    const older = this.windows.filter((window) => Date.parse(window.end) < Date.parse(fresh[0]?.end));
    this.windows = [...older, ...fresh].slice(-WINDOWS_SHOWN);
    this.count = structure.windows;
    if (!fresh.length) return;
    for (const load of structure.model?.loads ?? []) this.showLoad(load);
    drawTrends(this.trends, this.windows);
    show(this.part(".modes div"), modeTable(fresh.at(-1)));
  }

  showDamage({ model, damage, cannot_locate, state }) {
    this.part(".damage").hidden = !model;
    if (!model) return;
    let verdict = state === "learning" ? "Not judged until the baseline is learnt." : "Collecting the first block of windows.";
    if (damage) verdict = `${damage.message}${damage.provisional ? " Provisional, as the baseline is short." : ""}`;
    if (cannot_locate) verdict = `Cannot tell where, because ${cannot_locate}.`;
    const pending = damage?.detected ? html("span", { class: "faint" }, " An alarm needs three such blocks in a row.") : "";
    show(this.part(".verdict"), verdict, this.node.querySelector(".badge.bad") ? "" : pending);
    show(this.part(".drawing"), drawStructure(model, damage, this.part(".damage").clientWidth));
  }

  showLoad(load) {
    if (!this.loads.has(load.id)) {
      const figure = html("figure", { class: "load" }, html("figcaption", {}, `Load: ${load.id}`), html("p", {}));
      this.part(".spectrum").before(figure);
      this.loads.set(load.id, new Chart(figure));
    }
    const chart = this.loads.get(load.id);
    const latest = this.windows.at(-1).loads.find(({ id }) => id === load.id);
    const text = latest?.identifiable
      ? loadInWords(latest, this.windows.at(-1).loads.length > 1)
      : `Cannot tell, because ${latest?.reason ?? "it has not been estimated yet"}.`;
    show(chart.figure.querySelector("p"), text);
    drawLoad(chart, this.windows, load);
  }
}

function loadInWords({ value, low, high, unit, buckling_ratio, node, reason }, several) {
  const share = buckling_ratio ? `, ${percent(buckling_ratio)} of buckling${several ? " if alone" : ""}` : "";
  return `${force(value, unit)} (${force(low, unit)} to ${force(high, unit)})${node ? ` at node ${node}` : ""}${share}${reason ? `; ${reason}` : ""}`;
}

function progress(structure) {
  const { id, windows, learnt_windows, baseline_windows, window_s } = structure;
  if (!windows && !structure.last_data_at) return `No data has come yet. Sensors publish on shm/${id}/accel/<device>.`;
  const next = `The next window of ${duration(window_s)} is ${percent(structure.window_filled_ratio)} full.`;
  if (structure.state !== "learning") return `${windows} windows analysed. ${next}`;
  const left = duration(Math.max(1, baseline_windows - learnt_windows) * window_s);
  return `Learning the healthy state: ${learnt_windows} of ${baseline_windows} windows, ${left} of data to go. ${next}`;
}

function modeTable(window) {
  if (!window.modes.length) return html("p", {}, `None up to ${when(window.end)}: ${window.problem ?? "nothing stands out from the noise"}.`);
  const row = (tag, ...cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const given = (value, factor, digits) => (value === null ? "–" : (factor * value).toFixed(digits));
  const rows = window.modes.map((mode) =>
    row("td", mode.name, mode.frequency_hz.toFixed(3), given(mode.frequency_sd_hz, 1.96, 3), given(mode.damping_ratio, 100, 2)));
  return html("table", {}, row("th", "mode", "frequency (Hz)", "± 95 %", "damping (%)"), ...rows);
}
