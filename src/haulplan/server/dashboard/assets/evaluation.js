// How well the scheduler has been doing, and what it has changed about itself.

import { get, keepFresh } from "./api.js";
import { storyEntry } from "./detail.js";
import { byId, html, show, terms } from "./dom.js";
import { duration, percent } from "./format.js";

const earlyOrLate = (seconds) => `${duration(seconds)} ${seconds > 0 ? "late" : "early"}`;
const SCORES = [
  ["Promises kept", "promises_kept", percent],
  ["Accepted", "share_accepted", percent],
  ["Profit / hindsight", "share_of_bound", percent],
  ["Link use", "link_use", percent],
  ["Against plan, p90", "finish_error_s", earlyOrLate],
  ["Forecast error", "forecast_error", percent],
  ["Decision, p99", "decision_p99_s", duration],
];

function changeEntry({ at, action, before, after, why }) {
  const changed = Object.keys(after).filter((name) => before[name] !== after[name]);
  return storyEntry(at, action, `${changed.map((name) => `${name} ${before[name]} → ${after[name]}`).join(", ")}: ${why}`);
}

export function startEvaluation() {
  keepFresh(async () => {
    const [{ scores }, { settings, mode, changes }] = await Promise.all([get("report"), get("tuning")]);
    const figure = (name, format) => ((scores?.[name] ?? null) === null ? "–" : format(scores[name]));
    show(byId("scores"), ...terms(SCORES.map(([label, name, format]) => [label, figure(name, format)])));
    show(byId("scores-window"), scores?.requests ? `the last ${scores.requests} requests` : "not scored yet");
    const model = settings.time_model === "slots" ? `slots of ${duration(settings.slot_s)}` : "events";
    show(byId("settings"), `Policy ${settings.policy}, by ${model}. Tuning: ${mode}.`);
    const entries = changes.toReversed().map(changeEntry);
    show(byId("changes"), ...(entries.length ? entries : [html("li", { class: "hint" }, "None so far.")]));
  }, 10);
}
