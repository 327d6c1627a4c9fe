import { get, pathOf, wake, whenChanged } from "./api.js";
import { Chart, colour, key, line } from "./charts.js";
import { badge, card, choices, html, show, table } from "./dom.js";
import { capital, fixed, iso, seconds, when } from "./words.js";

const DECIBELS = "Density (dB re 1 (m/s²)²/Hz)";
const SHADES = [[13, 18, 48], [48, 62, 138], [30, 140, 150], [130, 205, 100], [253, 235, 90]];

export function drawWaveform(chart, { start, step_s, channels, problem }, name, zoom) {
  const channel = channels.find((one) => one.name === name);
  if (!channel) return chart.say(`No waveform: ${problem ?? "this channel sent nothing"}.`);
  const { low, high } = channel;
  // Up and down within each step, which is the samples themselves once a step is one sample.
  const xs = low.flatMap((_, index) => Array(2).fill(seconds(start) + index * step_s));
  chart.draw({ y: "Acceleration (m/s²)", xs, zoom, series: [[line(name, "accent", { width: 1 }), low.flatMap((value, index) => [value, high[index]])]] });
}

function drawSpectrum(chart, { frequency_hz, psd, end }, name) {
  const decibels = (values) => values.slice(1).map((value) => (value > 0 ? 10 * Math.log10(value) : null));
  if (!psd[name]) return chart.say(frequency_hz.length ? "This channel has no spectrum just now." : "The spectrum appears once some data has come.");
  const others = Object.entries(psd).filter(([other, values]) => other !== name && values).map(([, values]) => [line("", "muted", { width: 1 }), decibels(values)]);
  chart.draw({
    x: "Frequency (Hz)", y: DECIBELS, xs: frequency_hz.slice(1), keys: [others.length > 0 && key("solid", "muted", "other channels"), html("span", `up to ${when(end)}`)],
    series: [...others, [line(name, "accent", { width: 1.75 }), decibels(psd[name])]],
  });
}

function drawSpectrogram(chart, { start, end, frequency_hz, db, problem }) {
  const sorted = Float32Array.from(db.flat().filter((value) => value != null)).sort();
  if (!sorted.length) return chart.say(`No spectrogram: ${problem ?? "this channel has no signal"}.`);
  const [low, high] = [0.1, 0.999].map((share) => sorted[Math.floor(share * sorted.length)]);
  const image = new ImageData(db.length, frequency_hz.length);
  db.forEach((column, x) => column.forEach((value, row) => {
    if (value == null) return;
    const at = Math.max(0, Math.min(0.9999, (value - low) / (high - low || 1))) * (SHADES.length - 1);
    const [from, to] = SHADES.slice(Math.floor(at));
    image.data.set([...from.map((part, i) => part + (at % 1) * (to[i] - part)), 255], 4 * ((column.length - 1 - row) * db.length + x));
  }));
  const canvas = html("canvas", { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  const half = frequency_hz[0] / 2;
  chart.draw({
    y: "Frequency (Hz)", xs: [start, end].map(seconds), series: [[line("", "band", { width: 0 }), [0, 0]]], yRange: () => [half, frequency_hz.at(-1) + half],
    keys: html("span.key", `${Math.round(low)}`, html("span.shades"), `${Math.round(high)} dB re 1 (m/s²)²/Hz`),
    paint: ({ ctx, bbox }) => ctx.drawImage(canvas, bbox.left, bbox.top, bbox.width, bbox.height),
  });
}

function drawStabilization(chart, list, { problem, poles, spectrum, modes, rejected, harmonics_hz }) {
  show(list, !problem && [
    table(["Candidate (Hz)>", "Damping (%)>", "Decision, and why"],
      [...modes, ...rejected].sort((a, b) => a.frequency_hz - b.frequency_hz).map((one) => [
        fixed(one.frequency_hz, 3), fixed(one.damping_ratio, 2, 100),
        html("span.why", modes.includes(one) ? badge("good", "Kept") : badge("idle", "Dropped"), `${capital(one.reason ?? "it passed the checks")} (confidence ${fixed(one.confidence, 2)})`)])),
    harmonics_hz.length > 0 && html("p.faint", `Machinery: ${harmonics_hz.map((hz) => hz.toFixed(2)).join(", ")} Hz.`)]);
  if (problem) return chart.say(`No diagram: ${problem}.`);
  const top = poles.order.reduce((most, order) => Math.max(most, order), 0);
  const known = spectrum.db.filter((value) => value != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const backdrop = top ? spectrum.db.map((value) => value && top * (value - low) / (high - low)) : spectrum.db;
  chart.draw({
    x: "Frequency (Hz)", y: top ? "Model order" : DECIBELS, xs: spectrum.frequency_hz, yRange: () => (top ? [0, 1.04 * top] : null), series: [[line("", "muted"), backdrop]],
    keys: [top > 0 && key("dot", "accent", "pole"), key("solid", "good", "kept"), key("dashed", "warning", "dropped"), key("solid", "muted", "spectrum")],
    paint({ ctx, x, y, bbox, pixel }) {
      for (const [candidates, tone, dash] of [[modes, "good", []], [rejected, "warning", [5 * pixel, 4 * pixel]]]) {
        Object.assign(ctx, { strokeStyle: colour(tone), lineWidth: pixel });
        ctx.setLineDash(dash);
        for (const { frequency_hz } of candidates) ctx.stroke(new Path2D(`M${x(frequency_hz)} ${bbox.top}v${bbox.height}`));
      }
      ctx.fillStyle = colour("accent");
      poles.order.forEach((order, index) => {
        ctx.beginPath();
        ctx.arc(x(poles.frequency_hz[index]), y(order), 1.7 * pixel, 0, 7);
        ctx.fill();
      });
    },
  });
}

export function signalsTab(id, around) {
  const [spectrum, waveform, spectrogram, diagram] = [240, 240, 240, 320].map((height) => new Chart(height));
  const [picks, candidates, steps] = [html("div"), html("div"), html("div.choices")];
  let [chosen, end, close] = [null, around, null];
  const go = (to) => { [end, close] = [to, null]; wake(); };
  const time = html("input", { type: "datetime-local", step: 1, onchange: () => time.value && go(seconds(`${time.value}Z`)) });
  const whole = html("button", { hidden: true, onclick: () => go(end) }, "Show the whole window");
  const node = html("div.stack", picks, card("Live spectrum", spectrum.node),
    html("div.bar", html("label.bar", html("strong", "Window ending (UTC)"), time), steps),
    html("div.pair", card("Waveform", waveform.node, whole), card("Spectrogram", spectrogram.node)),
    card("Stabilization diagram", diagram.node, candidates));

  const path = pathOf(id);
  const loadWaveform = whenChanged(async (query, name) =>
    drawWaveform(waveform, await get(`${path}/waveform`, query), name, (from, to) => { close = { start: iso(from), end: iso(Math.max(to, from + 0.1)) }; wake(); }));
  const loadSpectrogram = whenChanged(async (query) => drawSpectrogram(spectrogram, await get(`${path}/spectrogram`, query)));
  const loadDiagram = whenChanged(async (query) => drawStabilization(diagram, candidates, await get(`${path}/stabilization`, query)));

  async function refresh(_, { channels, window_s, last_window_end }) {
    const name = chosen ?? channels[0];
    show(picks, name && choices("Channel", channels.map((one) => [one, one]), name, (to) => { chosen = to; wake(); }));
    drawSpectrum(spectrum, await get(`${path}/spectrum`), name);
    if (!last_window_end) return [waveform, spectrogram, diagram].forEach((chart) => chart.say("This comes when the first window is full."));
    // The window stays put while it is being studied.
    const last = seconds(last_window_end);
    end = Math.min(last, Math.ceil((end ?? last) / window_s - 1e-6) * window_s);
    if (document.activeElement !== time) time.value = iso(end).slice(0, 19);
    const step = (text, to) => html("button", { disabled: to > last || to === end, onclick: () => go(to) }, text);
    show(steps, step("Earlier", end - window_s), step("Later", end + window_s), step("Latest", last));
    whole.hidden = !close;
    const query = { start: iso(end - window_s), end: iso(end) };
    await loadWaveform(close ?? query, name);
    await loadSpectrogram({ ...query, channel: name });
    await loadDiagram(query);
  }

  return { node, refresh };
}
