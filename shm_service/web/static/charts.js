import { force } from "./dom.js";

const COLOURS = ["#0f83c9", "#e08a00", "#009e73", "#cc5d9f", "#d55e00", "#56b4e9", "#8a6fd1", "#8c9a1d", "#888"];
const HEIGHT = 230;
const colour = (index) => COLOURS[index % COLOURS.length];
const theme = (name) => () => getComputedStyle(document.body).getPropertyValue(name);

function axis(label, more) {
  const line = { stroke: theme("--line"), width: 1 };
  const font = "12px system-ui";
  return { label, font, labelFont: font, labelSize: 18, stroke: theme("--faint"), grid: line, ticks: line, ...more };
}

const timeAxis = () => axis("end of window (UTC)", {
  space: 70,
  size: 30,
  values: (_, ticks, __, ___, step) => ticks.map((seconds) => {
    const iso = new Date(1000 * seconds).toISOString();
    return step >= 86400 || iso.includes("T00:00:00") ? iso.slice(5, 10) : iso.slice(11, step < 60 ? 19 : 16);
  }),
});

// A uPlot chart that follows its figure's width, and is rebuilt when its series change.
export class Chart {
  constructor(figure) {
    this.figure = figure;
    new ResizeObserver(() => this.plot?.setSize(this.size())).observe(figure);
  }

  size() {
    return { width: this.figure.clientWidth, height: HEIGHT };
  }

  draw(options, data) {
    const key = JSON.stringify(options.series.map((series) => series.label));
    if (key === this.key) return this.plot.setData(data);
    this.plot?.destroy();
    this.key = key;
    const tzDate = (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC");
    const fixed = { tzDate, cursor: { drag: { x: false } }, legend: { live: false } };
    this.plot = new uPlot({ ...this.size(), ...fixed, ...options }, data, this.figure);
  }
}

export function drawSpectrum(chart, spectrum) {
  const channels = Object.entries(spectrum.psd).filter(([, values]) => values);
  if (!channels.length) return;
  const decibels = (values) => values.slice(1).map((value) => (value > 0 ? 10 * Math.log10(value) : null));
  chart.draw(
    {
      scales: { x: { time: false } },
      axes: [axis("frequency (Hz)", { size: 30 }), axis("dB re 1 (m/s²)²/Hz")],
      series: [{}, ...channels.map(([label], i) => ({ label, stroke: colour(i), points: { show: false } }))],
    },
    [spectrum.frequency_hz.slice(1), ...channels.map(([, values]) => decibels(values))],
  );
}

const ends = (windows) => windows.map((window) => Date.parse(window.end) / 1000);
const timeScale = { range: (_, low, high) => (low === high ? [low - 600, high + 600] : [low, high]) };

// As changes in per cent: on one axis in Hz, a shift that matters would be thinner than the line.
export function drawTrends(chart, windows) {
  const tracks = new Map();
  windows.forEach((window, index) => {
    for (const mode of window.modes) {
      if (!tracks.has(mode.name)) tracks.set(mode.name, Array(windows.length).fill(null));
      tracks.get(mode.name)[index] = mode.frequency_hz;
    }
  });
  const lines = [...tracks]
    .map(([name, values]) => ({ name, values, seen: values.filter(Boolean) }))
    .filter(({ seen }) => seen.length >= 0.2 * windows.length)
    .map((line) => ({ ...line, start: line.seen.slice(0, 9).sort((a, b) => a - b)[Math.min(9, line.seen.length) >> 1] }))
    .sort((a, b) => a.start - b.start)
    .slice(0, COLOURS.length);
  if (!lines.length) return;
  chart.draw(
    {
      scales: { x: timeScale },
      axes: [timeAxis(), axis("change of frequency (%)")],
      series: [{}, ...lines.map(({ name, start }, i) => ({ label: `${name} (${start.toPrecision(3)} Hz)`, stroke: colour(i) }))],
    },
    [ends(windows), ...lines.map(({ values, start }) => values.map((value) => value && 100 * (value / start - 1)))],
  );
}

export function drawLoad(chart, windows, load) {
  const column = (key) => windows.map((window) => window.loads.find(({ id }) => id === load.id)?.[key] ?? null);
  const limits = load.limits ?? [];
  const edge = { stroke: `${COLOURS[0]}55`, points: { show: false } };
  chart.draw(
    {
      scales: { x: timeScale },
      axes: [timeAxis(), axis("load", { size: 76, values: (_, ticks) => ticks.map((tick) => force(tick, load.unit)) })],
      series: [
        {},
        { label: "estimate", stroke: COLOURS[0], width: 2 },
        { label: "95 % low", ...edge },
        { label: "95 % high", ...edge },
        ...limits.map((limit) => ({ label: `limit ${force(limit, load.unit)}`, stroke: theme("--bad"), dash: [6, 4], points: { show: false } })),
      ],
      bands: [{ series: [3, 2], fill: `${COLOURS[0]}33` }],
    },
    [ends(windows), column("value"), column("low"), column("high"), ...limits.map((limit) => windows.map(() => limit))],
  );
}
