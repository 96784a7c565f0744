// The rows that several views list, and the buttons that turn their pages.

import { agent } from "./agent.js";
import { $, fill, link, make } from "./dom.js";
import { current, href } from "./router.js";
import { cause, clock, duration, sentence } from "./words.js";

const KINDS = { process: "Alarm", blind: "Blind", test: "Test" };

export const cell = (className, text) => make("span", className, text ?? "");
export const tag = ({ kind, cleared }) => cell(`tag ${kind} ${cleared || agent.lost ? "" : "open"}`, KINDS[kind] ?? kind);

export function lasted({ duration_s: seconds }) {
  if (seconds != null) return duration(seconds);
  return agent.lost ? "open when last heard" : "still open";
}

export function incidentRow(incident) {
  const { id, build, layer, verdict } = incident;
  const where = [build, layer != null && `layer ${layer}`].filter(Boolean).join(", ");
  const cells = [
    tag(incident),
    cell("when", clock(incident.raised)),
    cell("what", cause(incident)),
    cell("where", where),
    cell("verdict", verdict && sentence(verdict)),
    cell("length", lasted(incident)),
  ];
  return { key: id, href: href("incident", id), cells };
}

export function gapRow({ start, end, duration_s: seconds, cause: why, build }) {
  const spread = (Date.parse(end) - Date.parse(start)) / 1000 > seconds + 0.5;
  const cells = [
    cell("when", `${clock(start)} to ${clock(end, start)}`),
    cell("length", `${duration(seconds)}${spread ? " of it" : ""}`),
    cell("what", sentence(why)),
    cell("where", build),
  ];
  return { key: `${start} ${why} ${build}`, cells };
}

// A button for a page of this view, which is greyed if `changes` is falsy.
export function turn(text, changes) {
  const { view, query } = current();
  return changes ? link(href(view, null, { ...query, ...changes }), "button quiet", text) : cell("button off", text);
}

export function showPages(id, { page, per_page: perPage, total, more }) {
  const last = total == null ? null : Math.max(1, Math.ceil(total / perPage));
  const older = more ?? page < last;
  const buttons = [
    turn("Newest", page > 1 && { page: null }),
    turn("Newer", page > 1 && { page: page - 1 }),
    cell("", last ? `${page} of ${last}` : `Page ${page}`),
    turn("Older", older && { page: page + 1 }),
    ...(last ? [turn("Oldest", older && { page: last })] : []),
  ];
  fill($(id), page > 1 || older ? buttons : []);
}
