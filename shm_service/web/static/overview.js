import { get, linkTo } from "./api.js";
import { badge, choices, empty, html, icon, pager, show } from "./dom.js";
import { condition, CONDITIONS, count, lastData, progress, sentences } from "./words.js";

const PAGE = 50;
const TONES = Object.keys(CONDITIONS);

export function overview() {
  const [answer, filters, list] = [html("div", { "aria-live": "polite" }), html("div"), html("div")];
  const search = html("input", { type: "search", placeholder: "Find a structure", "aria-label": "Find a structure", oninput: () => draw(0) });
  const tools = html("div.bar.spread", { hidden: true }, filters, search);
  let [structures, only, page, isHeldUp] = [[], null, 0, false];

  function draw(to = page) {
    const having = (tone) => structures.filter((one) => one.tone === tone).length;
    show(answer, headline(structures.length, having, isHeldUp));
    tools.hidden = structures.length < 6;
    const options = TONES.filter((tone) => having(tone) || tone === only).map((tone) => [tone, icon(tone), CONDITIONS[tone], html("span.faint", having(tone))]);
    show(filters, choices("Show", [[null, "All"], ...options], only, (tone) => { only = tone; draw(0); }));
    const found = structures.filter((one) => (!only || one.tone === only) && one.id.toLowerCase().includes(search.value.trim().toLowerCase()));
    page = Math.max(0, Math.min(to, Math.ceil(found.length / PAGE) - 1));
    show(list,
      html("div.card.rows", found.length ? found.slice(page * PAGE, (page + 1) * PAGE).map(row) : empty("No structure matches.")),
      pager(page, found.length, PAGE, draw));
  }

  async function refresh({ problems }) {
    isHeldUp = problems.length > 0;
    const rank = (one) => 2 * TONES.indexOf(one.tone) + (one.worst_alarm?.state === "acknowledged");
    structures = (await get("structures")).map((one) => ({ ...one, tone: condition(one) })).sort((a, b) => rank(a) - rank(b));
    draw();
  }

  return { title: "Structures", node: html("div.stack", answer, tools, list), refresh };
}

function headline(total, having, isHeldUp) {
  const [alarmed, idle, unsure, busy, good] = [having("critical") + having("warning"), ...["idle", "unsure", "busy", "good"].map(having)];
  const tone = alarmed ? TONES.find(having) : isHeldUp ? "unsure" : good ? "good" : busy ? "busy" : unsure ? "unsure" : "idle";
  const title = alarmed
    ? `${alarmed} of ${count(total, "structure")} ${alarmed > 1 ? "need" : "needs"} attention`
    : { good: "No alarm is open", busy: "Too early to tell", idle: "Waiting for data", unsure: `Cannot tell${isHeldUp ? ": monitoring is held up" : ""}` }[tone];
  const parts = [[having("critical"), "critical"], [having("warning"), "with a warning"], [idle, "without data"], [unsure, "not judged"], [busy, "still learning"], [good, "with no alarm"]];
  return html(`div.headline.${tone}`, icon(tone),
    html("div", html("h1", title), html("p", parts.filter(([number]) => number).map((part) => part.join(" ")).join(" · "))));
}

function row(structure) {
  const { id, tone, worst_alarm, open_alarms } = structure;
  const alarms = `${count(open_alarms, "alarm")}${open_alarms === 1 && worst_alarm.state === "acknowledged" ? ", acknowledged" : ""}`;
  return html("a.row", { href: linkTo("s", id), "data-structure": id },
    badge(tone, CONDITIONS[tone]),
    html("div", html("strong", id), html("p.brief", worst_alarm ? sentences(worst_alarm.message)[0] : progress(structure))),
    html("div.aside", open_alarms > 0 && html("span", alarms), html("span.faint", `Last data: ${lastData(structure)}`)));
}
