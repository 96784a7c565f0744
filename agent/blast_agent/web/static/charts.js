// The last minute: the score, and how the process has drifted.

import { agent } from "./agent.js";
import { colour, extent, label, plot, snap, surface, trace, widened } from "./canvas.js";
import { $, fill, swatch, write } from "./dom.js";
import { number, signedPercent, unitOf } from "./words.js";

const GUTTER = 44;
const DEVIATIONS = { power: "Power", speed: "Speed", focus: "Beam" };
const LEAST_DEVIATION = 0.12;

// Both charts span the same ticks, which end with the newest.
function ticksShown() {
  const last = agent.trend.at(-1)?.tick ?? 0;
  return [last - agent.constants.trend_s / agent.constants.tick_s, last];
}

function markAbnormal(pen, x) {
  for (const { tick, state } of agent.trend.filter(({ state }) => state === "alarm" || state === "blind")) {
    pen.fillStyle = colour(state);
    pen.fillRect(snap(x(tick - 1)), 0, snap(x(tick)) - snap(x(tick - 1)), 3);
  }
}

export function showScore() {
  const { trend, live: { threshold } } = agent;
  const { pen, width, height } = surface("score");
  const [first, last] = ticksShown();
  const x = (tick) => GUTTER + ((tick - first) / (last - first)) * (width - GUTTER);
  Object.assign(pen, { fillStyle: colour("well") }).fillRect(GUTTER, 0, width - GUTTER, height);
  markAbnormal(pen, x);
  if (!(threshold > 0)) return;
  // Linear up to the threshold and logarithmic above it: a fault can score a thousand times as much.
  const most = Math.max(2, ...trend.map(({ score }) => (score ?? 0) / threshold));
  const rise = (ratio) => (ratio <= 1 ? 0.55 * Math.max(0, ratio) : 0.55 + (0.45 * Math.log(ratio)) / Math.log(most));
  const y = (score) => height - 3 - (height - 13) * rise(score / threshold);

  const level = Math.round(y(threshold)) + 0.5;
  pen.setLineDash([5, 4]);
  trace(pen, [[GUTTER, level], [width, level]], "muted", 1);
  pen.setLineDash([]);
  label(pen, "threshold", GUTTER + 6, level - 9, "left");
  label(pen, "0", GUTTER - 6, y(0) - 3, "right");
  for (const value of [threshold, most * threshold]) label(pen, number(value), GUTTER - 6, y(value), "right");
  const points = trend.map(({ tick, score }) => (score == null ? null : [x(tick), y(score)]));
  trace(pen, points, "text");
  trace(pen, points.map((point, index) => (trend[index].state === "alarm" ? point : null)), "alarm", 2);
}

// In the machine's terms where the bundle can estimate them; else the pool's width, or the picture's mean.
export function showDrift() {
  const { trend, live, constants } = agent;
  const has = (key) => trend.some((column) => column.drift?.[key] != null);
  const estimated = Object.keys(DEVIATIONS).filter(has);
  const keys = estimated.length ? estimated : [has("mean") && !has("width") ? "mean" : "width"];
  const range = extent(keys.flatMap((key) => trend.map((column) => column.drift?.[key]))) ?? [0, 1];
  const reach = Math.max(LEAST_DEVIATION, -1.1 * range[0], 1.1 * range[1]);
  const up = estimated.length ? [-reach, reach] : widened(range, 0.4 * Math.abs(range[1]));
  const chart = plot("drift", ticksShown(), up, { xText: null, yText: estimated.length ? signedPercent : String });
  const { pen, x, y, left, width, baseline } = chart;
  markAbnormal(pen, x);
  for (const key of [...keys].reverse()) {
    const points = trend.map(({ tick, drift }) => (drift?.[key] == null ? null : [x(tick), y(drift[key])]));
    trace(pen, points, estimated.length ? key : "text");
  }
  label(pen, `${constants.trend_s} s ago`, left, baseline, "left");
  label(pen, `${constants.trend_s / 2} s`, (left + width) / 2, baseline, "center");
  label(pen, "now", width, baseline, "right");

  const titles = { width: "Pool width, px", mean: `Mean, ${unitOf(live.unit)}` };
  write("drift-title", estimated.length ? "The pool looks like" : titles[keys[0]]);
  const now = (key) => trend.slice(-10).findLast(({ drift }) => drift?.[key] != null)?.drift[key];
  const said = (key) => `${DEVIATIONS[key]} ${now(key) == null ? "–" : signedPercent(now(key))}`;
  fill($("drift-key"), estimated.map((key) => swatch(`line ${key}`, said(key))));
}
