// Plays and scrubs an alarm's clip, with the change outlined from the frame at which it began.

import { agent, ask } from "./agent.js";
import { decode, extent, fitted, outline, paint, surface } from "./canvas.js";
import { $, say, write } from "./dom.js";
import { number, unitOf } from "./words.js";

const picture = document.createElement("canvas");

let incident, frames = [], scale, alarmAt, untouched;
// While playing: the browser's time at the last step, and the clip's.
let playing = null;

export function unload() {
  [incident, frames] = [null, []];
  pause();
  surface("clip");
  write("clip-time", "");
}

export async function loadClip(given) {
  if (incident?.id === given.id) return;
  unload();
  incident = given;
  say("clip-note", "Loading the clip");
  let lines;
  try {
    lines = (await (await ask(`api/incidents/${encodeURIComponent(given.id)}/clip`)).text()).split("\n").filter(Boolean);
  } catch (error) {
    console.warn(error);
  }
  if (incident !== given) return;
  if (!lines?.length) {
    incident = null; // So that it is tried again.
    return say("clip-note", "The clip could not be read.");
  }
  frames = lines.map((line) => JSON.parse(line));
  scale = extent(frames.flatMap(({ low, high }) => [low, high]));
  const indexOf = (frame) => Math.max(0, frames.findLastIndex(({ number }) => number <= frame));
  [alarmAt, untouched] = [indexOf(incident.frame), true];
  $("scrub").max = frames.length - 1;
  $("scrub").value = alarmAt;
  $("changed-part").style.left = `${(100 * indexOf(incident.change_frame)) / Math.max(1, frames.length - 1)}%`;
  say("clip-note", "");
  showFrame();
}

export function showFrame() {
  const frame = frames[$("scrub").value];
  if (!frame || !agent.constants) return;
  const { pen, whole, box } = fitted("clip", frame.shape);
  const [low, high] = scale;
  const shown = (level) => (frame.low + (level / 255) * (frame.high - frame.low) - low) / (high - low || 1);
  const palette = agent.constants.thermal.map((_, level, colours) => colours[Math.round(255 * shown(level))]);
  pen.drawImage(paint(picture, decode(frame), frame.width, frame.height, palette), ...whole);
  const changed = frame.number >= incident.change_frame;
  if (changed && incident.region) {
    pen.beginPath();
    pen.rect(...box(incident.region));
    outline(pen, "below", 2);
  }
  const seconds = frame.time_s - frames[alarmAt].time_s;
  const when = seconds ? `${Math.abs(seconds).toFixed(2)} s ${seconds < 0 ? "before" : "after"} the alarm` : "At the alarm";
  write("clip-time", `${when} · frame ${frame.number} · peak ${number(frame.high)} ${unitOf(frame.unit)}`);
}

function pause() {
  playing = null;
  write("play", "Play");
}

function step(run, now) {
  if (playing !== run) return;
  if ($("incident").hidden) return pause();
  run.time_s += (Math.min(200, now - (run.at ?? now)) / 1000) * $("speed").value;
  run.at = now;
  $("scrub").value = frames.findLastIndex(({ time_s }) => time_s <= run.time_s);
  showFrame();
  if (run.time_s >= frames.at(-1).time_s) pause();
  else requestAnimationFrame((time) => step(run, time));
}

$("play").onclick = () => {
  if (playing || !frames.length) return pause();
  if (untouched || $("scrub").value === $("scrub").max) $("scrub").value = 0;
  const run = (playing = { time_s: frames[$("scrub").value].time_s });
  untouched = false;
  write("play", "Pause");
  requestAnimationFrame((time) => step(run, time));
};

$("scrub").oninput = () => {
  untouched = false;
  pause();
  showFrame();
};
