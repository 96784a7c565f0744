// The time that was not watched in a period: a total, its causes, and each stretch.

import { agent, get } from "../agent.js";
import { $, list, rows, say, write } from "../dom.js";
import { href } from "../router.js";
import { gapRow, showPages } from "../rows.js";
import { showStrip } from "../strip.js";
import { count, day, duration, minute, sentence, zone, zoned } from "../words.js";

const [EVENING, MORNING] = [18, 6];
const form = $("period");

let shown;

export const every = 5000;

// In Unix seconds. An end that is null is now. Before the morning, the last night is the one that is still on.
function period({ from, to, last = 12 }) {
  if (from && to) return [from, to].map((time) => Math.max(0, new Date(time) / 1000));
  const now = new Date(agent.live ? 1000 * agent.live.time : Date.now());
  if (last !== "night") return [Math.floor(now / 1000) - 3600 * last, null];
  const at = (daysAgo, hour) => new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo, hour) / 1000;
  return [at(1, EVENING), at(0, MORNING)];
}

export function enter({ query }) {
  const chosen = query.from ? null : href("unwatched", null, { last: query.last ?? 12 });
  for (const button of $("periods").children) button.ariaCurrent = button.hash === chosen ? "true" : null;
}

export async function load({ query }) {
  const [since, until] = period(query);
  const answer = await get("api/unwatched", { since, until, page: query.page });
  return () => {
    shown = { ...answer, endsNow: until == null || until > answer.until };
    const [start, end] = [1000 * answer.since, 1000 * answer.until];
    const local = (time) => new Date(time - 60_000 * new Date(time).getTimezoneOffset()).toISOString().slice(0, 16);
    if (!form.matches(":has(input:focus)")) [form.elements.from.value, form.elements.to.value] = [local(start), local(end)];
    write("period-title", `${day(start)} ${minute(start)} to ${day(end)} ${minute(end)} ${zone(end)}`);
    const unrecorded = answer.recorded_from - answer.since;
    const known = answer.recorded_from < answer.until;
    list("unwatched-totals", [
      ["Not watched", known ? duration(answer.not_watched_s) : "Not known", answer.not_watched_s ? "missed" : ""],
      ["Watched or idle", known ? duration(answer.watched_s) : "Not known"],
      ["No record", unrecorded >= 1 ? duration(unrecorded) : null, "missed"],
    ]);
    const before = `The store has no record before ${zoned(1000 * answer.recorded_from)}.`;
    say("unrecorded", unrecorded >= 1 && `${before} Those ${duration(unrecorded)} are in neither total.`);
    list("unwatched-causes", answer.causes.map(([why, seconds]) => [duration(seconds), sentence(why)]));
    write("gap-count", known ? `${count(answer.total, "time")} not watched` : "Not watched");
    $("gap-rows").dataset.empty = known ? `None in ${unrecorded >= 1 ? "the recorded part of " : ""}this period.` : "There is no record of this period.";
    rows("gap-rows", answer.rows.map(gapRow));
    showPages("gap-pages", answer);
  };
}

export function draw() {
  if (shown) showStrip("period-strip", shown.strip, shown.endsNow && !agent.lost);
}

form.onchange = form.onsubmit = (event) => {
  event.preventDefault();
  if (form.checkValidity()) location.hash = href("unwatched", null, Object.fromEntries(new FormData(form)));
};
