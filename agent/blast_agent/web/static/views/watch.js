// The live view.

import { agent, get } from "../agent.js";
import { showDrift, showScore } from "../charts.js";
import { list, rows, write } from "../dom.js";
import { showPicture } from "../picture.js";
import { incidentRow } from "../rows.js";
import { showStrip } from "../strip.js";
import { clock, duration, number, plain, sentence } from "../words.js";

const MEASURES = { peak: "Peak", mean: "Mean", area: "Pool area", width: "Pool width", activity: "Activity" };
const PARTS = { opcua: "OPC UA" };
const LATEST = 20;
const NOTICE_S = 24 * 3600;

let past, listed;

export const every = 3000;

export async function load() {
  const answer = await get("api/past");
  return () => (past = answer);
}

export function draw() {
  const { live } = agent;
  showPicture(live.roi, false);
  const units = { area: "px²", width: "px", peak: live.unit, mean: live.unit, activity: "" };
  const measure = (key) => (key in live.measures ? `${number(live.measures[key])} ${units[key]}` : "–");
  list("measures", Object.entries(MEASURES).map(([key, name]) => [name, measure(key)]));
  write("score-now", live.score == null ? "" : `${number(live.score)} now`);
  showScore();
  showDrift();

  const health = Object.entries(live.health).map(([part, [ok, text]]) => [
    PARTS[part] ?? sentence(part), sentence(plain(text)), ok ? "" : "bad",
  ]);
  const notices = (past?.notices ?? [])
    .filter(({ time }) => live.time - Date.parse(time) / 1000 < NOTICE_S)
    .map(({ time, text }) => ["Notice", `${sentence(text)} (${clock(time)})`, "notice"]);
  const failing = ([, , className]) => className === "bad";
  list("health", [...health.filter(failing), ...notices.slice(0, 1), ...health.filter((row) => !failing(row))]);
  if (!past?.strip) return;
  write("strip-title", `Last ${duration(past.strip.end - past.strip.start)}`);
  showStrip("strip", past.strip, !agent.lost);
  if (listed?.past !== past || listed.lost !== agent.lost) rows("latest", past.incidents.slice(0, LATEST).map(incidentRow));
  listed = { past, lost: agent.lost };
}
