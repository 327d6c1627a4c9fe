import { get, html, show, when } from "./dom.js";
import { condition, Panel } from "./panel.js";

const PANELS_SHOWN = 4;
const CLEARED_SHOWN = 5;
const REFRESH_MS = 1000;
const panels = new Map();
const find = (id) => document.getElementById(id);

function showAlarms(alarms) {
  const newest = alarms.toReversed();
  const open = newest.filter((alarm) => alarm.state !== "cleared");
  const cleared = newest.filter((alarm) => alarm.state === "cleared").slice(0, CLEARED_SHOWN);
  const entry = (alarm) => html(
    "div",
    { class: `alarm ${alarm.state}` },
    html("strong", {}, `${alarm.structure}: ${alarm.kind}, ${alarm.severity}`),
    html("span", { class: "faint" }, ` ${alarm.state} ${when(alarm.changed_at)}`),
    html("p", {}, alarm.message),
  );
  const calm = open.length ? [] : [html("p", { class: "faint" }, "No alarm is open.")];
  show(find("alarms"), ...calm, ...[...open, ...cleared].map(entry));
}

function showTrouble(...problems) {
  const text = problems.filter(Boolean).join(" ");
  find("trouble").hidden = !text;
  show(find("trouble"), text);
}

async function refresh() {
  const [structures, alarms, { mqtt, influxdb }] = await Promise.all(["structures", "alarms", "status"].map(get));
  showTrouble(
    !mqtt.subscribed && `No data can arrive: the MQTT broker at ${mqtt.address} is out of reach.`,
    influxdb?.problem && `InfluxDB ${influxdb.problem}. ${influxdb.waiting} results wait in the outbox.`,
  );
  showAlarms(alarms);

  const link = (structure) => `#${encodeURIComponent(structure.id)}`;
  const chosen = structures.find((structure) => link(structure) === location.hash);
  structures.sort((a, b) => Boolean(b.open_alarms) - Boolean(a.open_alarms));
  show(find("structures"), ...structures.map((structure) => {
    const [tone, label] = condition(structure);
    const attributes = { href: link(structure), class: `badge ${tone}`, "aria-current": structure === chosen };
    return html("a", attributes, `${structure.id}: ${label}`);
  }));

  const shown = (chosen ? [chosen] : structures.slice(0, PANELS_SHOWN)).map(({ id }) => {
    if (!panels.has(id)) panels.set(id, new Panel(id));
    return panels.get(id);
  });
  const nodes = find("panels").children;
  if (nodes.length !== shown.length || shown.some((panel, i) => panel.node !== nodes[i])) {
    find("panels").replaceChildren(...shown.map((panel) => panel.node));
  }
  await Promise.all(shown.map((panel) => panel.refresh()));
}

for (;;) {
  try {
    if (!document.hidden) await refresh();
  } catch (error) {
    console.error(error);
    showTrouble("The service does not answer, so what is shown here is out of date.");
  }
  await new Promise((resolve) => {
    setTimeout(resolve, REFRESH_MS);
    onhashchange = resolve;
  });
}
