// All incidents, filtered and a page at a time.

import { agent, get } from "../agent.js";
import { $, fill, rows, write } from "../dom.js";
import { href } from "../router.js";
import { incidentRow, showPages } from "../rows.js";
import { count } from "../words.js";

const form = $("incident-filters");

let shown, newest, lost;

export const every = 5000;

export function enter({ query }) {
  shown = null;
  for (const field of form.elements) if (field.value !== (query[field.name] ?? "")) field.value = query[field.name] ?? "";
}

// The start of a day in this browser's zone, in Unix seconds.
function midnight(date, daysLater = 0) {
  const start = new Date(`${date}T00:00`);
  return isNaN(start) ? null : Math.max(0, start.setDate(start.getDate() + daysLater) / 1000);
}

export async function load({ query: { build, kind, verdict, page, from, to } }) {
  const answer = await get("api/incidents", { build, kind, verdict, page, since: midnight(from), until: midnight(to, 1) });
  // Rows that are still shown may have left this page or this filter, and have ended since.
  const gone = (shown?.rows ?? []).map(({ id }) => id).filter((id) => !answer.rows.some((row) => row.id === id));
  const others = gone.length ? (await get("api/incidents", { ids: gone.join() })).rows : [];
  return () => {
    newest = answer;
    // Rows must not come or go under a finger. Those that are shown are only brought up to date.
    const reading = shown && (scrollY > 0 || shown.page > 1 || $("incident-rows").matches(":hover, :focus-within"));
    const fresh = new Map([...answer.rows, ...others].map((row) => [row.id, row]));
    show(reading ? { ...shown, rows: shown.rows.map((row) => fresh.get(row.id) ?? row) } : answer);
  };
}

function show(answer) {
  [shown, lost] = [answer, agent.lost];
  const { total, page, per_page: perPage } = shown;
  const first = (page - 1) * perPage;
  const part = total > perPage ? `${(first + 1).toLocaleString("en")} to ${(first + shown.rows.length).toLocaleString("en")} of ` : "";
  const ids = (listed) => listed.rows.map(({ id }) => id).join();
  write("incident-count", `${part}${count(total, "incident")}`);
  rows("incident-rows", shown.rows.map(incidentRow));
  showPages("incident-pages", shown);
  $("incident-news").hidden = ids(shown) === ids(newest);
}

export function draw() {
  if (shown && lost !== agent.lost) show(shown);
}

$("incident-news").onclick = () => {
  show(newest);
  scrollTo(0, 0);
};

form.onchange = form.onsubmit = (event) => {
  event.preventDefault();
  if (!form.checkValidity()) return; // A year that is still being typed.
  const filters = Object.fromEntries(new FormData(form));
  location.hash = href("incidents", null, { ...filters, build: filters.build.trim() });
};

form.elements.build.onfocus = async () => {
  const builds = await get("api/builds").catch(() => ({ rows: [] }));
  fill($("build-names"), builds.rows.map(({ id }) => new Option(id)));
};
