// Polls the agent and shows what it says, or that it has stopped saying anything.

import { showPosterior, showScore, showStrip } from "./charts.js";
import { $, clock, duration, list, number, percent, sentence, write } from "./dom.js";
import { openIncident, showIncidents } from "./incidents.js";
import { showPicture, startPicture } from "./picture.js";

const LOST_MS = 3000;
const PAST_MS = 3000;
const IDLE_MS = 1500;
const MEASURES = { peak: "Peak", mean: "Mean", area: "Pool area", width: "Pool width", activity: "Activity" };

let constants, live, past, heard, refused;
let trend = [];
let pastAsked = -Infinity;
let busySeen = -Infinity;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(LOST_MS) });
  refused = response.status === 401;
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function banner(state, word, cause, since = "", incident = null) {
  document.body.dataset.state = state;
  document.title = `${word} · ${live?.device_id ?? "blast-monitor"}`;
  write("state", word);
  write("cause", sentence(cause));
  write("since", since);
  $("open-active").hidden = !incident;
  $("open-active").onclick = () => fetchPast().finally(() => openIncident(incident.id));
}

function showState() {
  const { process, blind, test } = live.open;
  const since = ({ time }) => `Since ${clock(time)} (${duration(Math.floor(live.time - Date.parse(time) / 1000))})`;
  if (live.state === "watching") busySeen = performance.now();
  if (live.stalled) {
    banner("lost", "Stalled", "The agent's main loop has stopped. Nothing is being watched.");
  } else if (live.aiming && live.picture) {
    banner("aiming", "Aiming", "The picture is live, but nothing is being watched or published.");
  } else if (live.state === "blind") {
    const note = blind ? `${since(blind)}. The process is not being watched.` : "";
    const cause = blind?.cause ?? live.health.camera?.[1] ?? "starting";
    banner("blind", "Blind", cause, process ? `${note} An alarm is still open.` : note, process);
  } else if (process) {
    const sure = process.probability == null ? "" : `. Probability ${percent(process.probability)}`;
    banner("alarm", "Alarm", process.cause, `${since(process)}${sure}.`, process);
  } else if (test) {
    banner("test", "Test alarm", "Somebody asked for a test. It clears by itself.", `${since(test)}.`);
  } else if (performance.now() - busySeen < IDLE_MS) {
    // The gaps between tracks would make the word flicker.
    banner("watching", "Watching", "No departure from the good builds.");
  } else {
    banner("idle", "Idle", "The laser is off.");
  }
}

function showLost() {
  const cause = refused ? "The agent wants its token: open /?token=TOKEN" : "The agent does not answer.";
  const since = heard ? `Last heard at ${clock(heard.time)}. What is shown below is out of date.` : "";
  banner("lost", "No contact", cause, since);
}

function showAiming() {
  const { picture } = live;
  const clipping = picture?.saturated > 0.01;
  const offRate = live.trained_fps && live.fps && Math.abs(live.fps / live.trained_fps - 1) > 0.2;
  list("aim-figures", [
    ["Frame rate", `${number(live.fps)} /s`, offRate ? "bad" : ""],
    ["Saturated", picture ? `${(100 * picture.saturated).toFixed(1)}%` : "–", clipping ? "bad" : ""],
    [`Picture${picture ? `, ${picture.dtype}` : ""}`, picture ? `${picture.shape[1]}×${picture.shape[0]} px` : "–"],
    ["Brightest", `${number(picture?.brightest)} ${live.unit}`],
  ]);
  const advice = [
    clipping && "Saturated pixels cannot show a change. Shorten the exposure or choose a hotter range.",
    offRate && `The bundle was trained at ${number(live.trained_fps)} frames/s.`,
  ].filter(Boolean);
  write("aim-advice", advice.join(" ") || "Judge saturation with the laser on, at the highest power in use.");
  $("aim-advice").className = advice.length ? "bad" : "";
}

function draw() {
  document.body.dataset.view = live?.aiming || location.hash === "#aim" ? "aim" : "watch";
  if (!live) return;
  const { recipe, build, layer } = live.context;
  write("device", live.device_id);
  $("shadow").hidden = !live.shadow;
  $("views").hidden = live.aiming;
  list("context", [["Recipe", recipe], ["Build", build], ["Layer", layer]]);
  showPicture(live);
  if (document.body.dataset.view === "aim") return showAiming();

  const units = { area: "px²", width: "px", peak: live.unit, mean: live.unit, activity: "" };
  const measure = (key) => (key in live.measures ? `${number(live.measures[key])} ${units[key]}` : "–");
  list("measures", Object.entries(MEASURES).map(([key, name]) => [name, measure(key)]));
  const health = Object.entries(live.health);
  list("health", health.map(([part, [ok, text]]) => [sentence(part), sentence(text), ok ? "" : "bad"]));
  write("score-now", live.score == null ? "" : `${number(live.score)} now`);
  showScore(trend, live.threshold, constants);
  showPosterior(trend, constants);
  if (past) showStrip(past.strip);
}

async function fetchPast() {
  pastAsked = performance.now();
  past = await get("api/past");
  showIncidents(past.incidents);
}

async function poll() {
  if (!constants) startPicture((constants = await get("api/constants")));
  const before = live;
  const answer = await get(`api/live?since=${trend.at(-1)?.tick ?? 0}`);
  heard = { time: Date.now(), at: performance.now() };
  live = answer;
  const restarted = before && before.run !== live.run;
  trend = restarted ? [] : [...trend, ...live.trend];
  trend = trend.filter(({ tick }) => tick > trend.at(-1).tick - constants.trend_s / constants.tick_s);
  showState();
  draw();
  const due = before?.revision !== live.revision || performance.now() - pastAsked > PAST_MS;
  if (due && !live.aiming) await fetchPast();
}

onhashchange = onresize = draw;
draw();
for (;;) {
  try {
    await poll();
  } catch (error) {
    console.warn(error);
    if (!heard || performance.now() - heard.at >= LOST_MS) showLost();
  }
  await new Promise((resume) => setTimeout(resume, document.hidden ? 1000 : 200));
}
