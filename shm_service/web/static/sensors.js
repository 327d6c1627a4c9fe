import { get, linkTo } from "./api.js";
import { Chart, line, trend } from "./charts.js";
import { badge, card, choices, empty, html, show, table } from "./dom.js";
import { periodPicker, scaled } from "./trends.js";
import { capital, percent, sentences, when } from "./words.js";

export function sensorsTab(id, around) {
  const [health, picks, chart] = [html("div.stack"), html("div"), new Chart(220)];
  let [chosen, past] = [null, []];

  function draw(trends, shared) {
    past = trends.channels;
    const channel = past.find(({ name }) => name === chosen) ?? past[0];
    show(picks, channel && choices("Channel", past.map(({ name }) => [name, name]), channel.name, (name) => { chosen = name; draw(trends, shared); }));
    if (!channel) return chart.say("No window ended in this period.");
    const others = past.filter((one) => one !== channel).slice(0, 16).map((one) => [line("", "muted"), scaled(one.rms, 1000)]);
    chart.draw({ ...shared, y: "RMS acceleration (mm/s²)", series: [...others, [trend(channel.name, "accent", { width: 2 }), scaled(channel.rms, 1000)]] });
  }

  const picker = periodPicker(id, draw, around);

  async function refresh(_, structure, latest, shown) {
    await picker.refresh(structure);
    const open = (await get("alarms", { structure: id, state: "open" })).filter((alarm) => alarm.kind === "sensor" && alarm.id !== shown?.id);
    const rows = Object.entries(latest?.channels ?? {}).map(([name, { fault, rms, missing_ratio }]) => [
      name, fault ? badge("warning", capital(fault)) : badge("good", "Healthy"), rms == null ? "–" : Number((1000 * rms).toPrecision(3)),
      percent(missing_ratio, 1), percent(past.find((one) => one.name === name)?.fault_ratio, 1)]);
    show(health, open.map((alarm) => html("p", badge(alarm.severity, capital(alarm.severity)), " ", html("a", { href: linkTo("alarm", alarm.id) }, sentences(alarm.message)[0]))), latest
      ? [html("p.faint", `In the window that ended ${when(latest.end)}. The last column is the share of the period in which a fault kept the channel out of the analysis.`),
        table(["Channel", "State", "RMS (mm/s²)>", "Missing>", "Left out>"], rows)]
      : empty(`Sensors are judged when the first window is full.${structure.channels.length ? ` Listening for ${structure.channels.join(", ")}.` : ""}`));
  }

  return { node: html("div.stack", picker.node, card("Sensor health", health), card("Vibration level", picks, chart.node)), refresh };
}
