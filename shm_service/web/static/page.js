import { alarmList, alarmPage } from "./alarms.js";
import { get, linkTo, Refusal } from "./api.js";
import { html, show } from "./dom.js";
import { overview } from "./overview.js";
import { servicePage } from "./service.js";
import { structurePage } from "./structure.js";
import { count, sentence } from "./words.js";

const REFRESH_MS = 1500;
const main = document.querySelector("main");
const root = document.documentElement;

// A view has a `node`, a `title`, and `refresh(status)`.
let view;

function open(event) {
  if (/^#[^/]/.test(location.hash)) return location.replace(`#/s/${location.hash.slice(1)}`);
  const [place = "", ...rest] = location.hash.split("/").slice(1).map(decoded);
  const focused = document.activeElement.closest(".tabs a")?.hash;
  const make = new Map([["s", structurePage], ["alarm", alarmPage], ["alarms", allAlarms], ["service", servicePage]]).get(place);
  view = (make ?? overview)(...rest);
  document.title = `${view.title} · Structural health`;
  main.replaceChildren(view.node);
  main.setAttribute("aria-busy", true);
  const section = { s: "", alarm: "alarms" }[place] ?? place;
  show(document.getElementById("places"), [["", "Structures"], ["alarms", "Alarms"], ["service", "Service"]].map(
    ([to, text]) => html("a", { href: linkTo(to), "aria-current": to === section }, text)));
  const tab = main.querySelector(".tabs [aria-current=true]");
  if (event) (focused && tab ? tab : main).focus({ preventScroll: true });
  if (event && !focused) scrollTo(0, 0);
  refresh();
}

function decoded(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

function allAlarms() {
  const list = alarmList();
  return { ...list, title: "Alarms", node: html("div.stack", html("h1", "Alarms"), list.node) };
}

function notFound(why) {
  view = { refresh() {} };
  main.replaceChildren(html("div.stack", html("h1", "Not found"), html("p", sentence(why.replace(/; see .*$/, "")), " ", html("a", { href: linkTo() }, "See all structures"))));
  refresh();
}

function showTrouble({ problems = [], influxdb, notify = [] } = {}, failure) {
  const notice = document.getElementById("trouble");
  show(notice, [
    problems.length > 0 && sentence(`Monitoring is held up: ${problems.join("; ")}`),
    influxdb?.problem && `InfluxDB ${influxdb.problem}; ${count(influxdb.waiting, "result")} waiting.`,
    ...notify.map((one) => one.problem && `Notifications to “${one.name}” fail; ${count(one.waiting, "alarm")} waiting.`),
    failure,
  ].filter(Boolean).join(" "));
  notice.hidden = !notice.textContent;
}

async function refresh() {
  const mine = view;
  if (mine.isBusy) return void (mine.isDue = true);
  Object.assign(mine, { isBusy: true, isDue: false });
  let [status, failure] = [];
  try {
    status = await get("status");
    await mine.refresh(status);
  } catch (error) {
    if (error.status === 404 && mine === view && main.hasAttribute("aria-busy")) return notFound(error.message);
    failure = error instanceof Refusal ? sentence(error.message) : "The service does not answer, so what is shown here is out of date.";
    if (!(error instanceof Refusal)) console.error(error);
  }
  if (mine === view) showTrouble(status, failure);
  mine.isBusy = false;
  if (mine !== view) return;
  main.removeAttribute("aria-busy");
  if (mine.isDue) refresh();
}

const dark = matchMedia("(prefers-color-scheme: dark)");
function applyTheme() {
  root.dataset.theme = localStorage.theme ?? (dark.matches ? "dark" : "light");
  for (const figure of main.querySelectorAll("figure")) figure.dispatchEvent(new Event("theme"));
}
dark.onchange = applyTheme;
document.getElementById("theme").onclick = () => {
  localStorage.theme = root.dataset.theme === "dark" ? "light" : "dark";
  applyTheme();
};

applyTheme();
addEventListener("hashchange", open);
addEventListener("wake", refresh);
setInterval(() => document.hidden || !view || view.isBusy || refresh(), REFRESH_MS);
open();
