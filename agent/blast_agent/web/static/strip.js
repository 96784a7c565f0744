// The strip of time watched. Alarms have a lane of their own, so that they never hide time that was not watched.

import { colour, label, snap, surface } from "./canvas.js";
import { day, minute, zone } from "./words.js";

const [LANE, AXIS, LEAST] = [7, 18, 6];

// Each bin holds the share of its time spent in each state; what is left has no record.
export function showStrip(id, { start, end, shares }, endsNow) {
  const { pen, width, height } = surface(id);
  const bottom = height - AXIS;
  const tall = bottom - LANE - 2;
  const bar = (name, ...box) => Object.assign(pen, { fillStyle: colour(name) }).fillRect(...box);
  bar("well", 0, bottom - tall, width, tall);
  shares.watching.forEach((watching, index, { length }) => {
    const left = snap((index * width) / length);
    const wide = snap(((index + 1) * width) / length) - left;
    if (shares.alarm[index] > 0) bar("alarm", Math.min(left, width - 3), 0, Math.max(3, wide), LANE);
    const watched = tall * (watching + shares.alarm[index]);
    bar("watching", left, bottom - watched, wide, watched);
    bar("idle", left, bottom - watched - tall * shares.idle[index], wide, tall * shares.idle[index]);
    // However short it was, time not watched stays visible.
    let top = bottom - tall;
    for (const state of ["down", "blind"].filter((state) => shares[state][index] > 0)) {
      const part = Math.min(Math.max(LEAST, tall * shares[state][index]), bottom - top);
      bar(state, left, top, wide, part);
      if (state === "blind") for (let y = 3; y < part; y += 4) bar("well", left, top + y, wide, 1);
      top += part;
    }
  });
  const dated = day(1000 * start) !== day(1000 * end) || day(1000 * end) !== day(Date.now());
  const steps = width < 600 ? [0, 1] : [0, 0.25, 0.5, 0.75, 1];
  for (const share of steps) {
    const time = 1000 * (start + share * (end - start));
    const text = `${dated ? `${day(time)} ` : ""}${minute(time)}${share ? "" : ` ${zone(time)}`}`;
    const align = { 0: "left", 1: "right" }[share] ?? "center";
    label(pen, share === 1 && endsNow ? "now" : text, share * width, bottom + AXIS / 2 + 2, align);
  }
}
