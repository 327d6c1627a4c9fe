import { get, post, wake } from "./api.js";
import { badge, card, empty, html, show, table } from "./dom.js";
import { count, sentence, when } from "./words.js";

export function servicePage() {
  const [node, tests] = [html("div.stack"), new Map()];

  async function test(name) {
    tests.set(name, "Sending…");
    wake();
    const [{ problem }] = await post("notifications/test", {}, { name }).catch((error) => [{ problem: error.message }]);
    tests.set(name, problem ? `Not sent: ${problem}.` : "The test was sent.");
    wake();
  }

  async function refresh({ mqtt, influxdb, notify, problems, user, may_change }) {
    const rejected = await get("rejected", { limit: 20 });
    const state = (problem) => (problem ? badge("warning", "Failing") : badge("good", "Working"));
    const row = (mark, name, text, ...aside) => html("div.row", mark, html("div", html("strong", name), html("p", text)), html("div.aside", aside));
    show(node, html("h1", "Service"),
      card("State", html("div.rows",
        row(state(problems.length), "Monitoring", problems.map(sentence).join(" ") || "Data is stored and analysed as it comes."),
        row(state(!mqtt.subscribed), "MQTT broker", mqtt.address),
        influxdb
          ? row(state(influxdb.problem), "InfluxDB", `${influxdb.problem ? `It ${influxdb.problem}. ` : ""}${count(influxdb.waiting, "result")} waiting, ${influxdb.refused} refused.`)
          : row(badge("idle", "Not set up"), "InfluxDB", "Results are kept in the service's own store."))),
      card("Notifications", notify.length
        ? html("div.rows", notify.map((one) => row(one.problem ? state(true) : badge("good", "Set up"), one.name,
          [`${one.severity === "critical" ? "Critical" : "All"} alarms of ${one.structures?.join(", ") ?? "every structure"}. `,
            one.waiting > 0 && `${count(one.waiting, "alarm")} waiting. `, one.problem && `${sentence(one.problem)} `, html("span", { role: "status" }, tests.get(one.name))],
          may_change && html("button", { onclick: () => test(one.name) }, "Send a test"))))
        : empty("Nobody is told of alarms. Add a [[notify]] table to the configuration.")),
      card("Messages set aside", rejected.length
        ? table(["Received", "Topic", "Why"], rejected.toReversed().map((one) => [when(one.received_at), one.topic, html("span.why", one.reason)]))
        : empty("None: every message could be read.")),
      html("p.faint", user && `You are logged in as ${user}, and may ${may_change ? "make changes" : "only read"}. `, "All of this is in the API, described at ", html("a", { href: "openapi.json" }, "openapi.json"), "."));
  }

  return { title: "Service", node, refresh };
}
