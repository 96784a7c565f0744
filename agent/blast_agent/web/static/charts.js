// The score, the run-length posterior and the strip of time watched.

import { colour, duration, number, surface, write } from "./dom.js";

const GUTTER = 48;
const AXIS = 16;

// Edges between the screen's own pixels would show as seams.
const snap = (position) => Math.round(position * devicePixelRatio) / devicePixelRatio;

function label(pen, text, x, y, align) {
  Object.assign(pen, { fillStyle: colour("muted"), textAlign: align }).fillText(text, x, y);
}

// The frame that the two scrolling charts share: a minute of ticks, with abnormal stretches marked on top.
function timeChart(id, trend, constants, below) {
  const { pen, width, height } = surface(id);
  const ticks = constants.trend_s / constants.tick_s;
  const step = (width - GUTTER) / ticks;
  const x = (column) => width - (trend.at(-1).tick - column.tick + 1) * step;
  const cell = (column) => [snap(x(column)), snap(x({ tick: column.tick + 1 })) - snap(x(column))];
  pen.fillStyle = colour("well");
  pen.fillRect(GUTTER, 0, width - GUTTER, height - below);
  const mark = () => {
    for (const column of trend.filter(({ state }) => state === "alarm" || state === "blind")) {
      const [left, wide] = cell(column);
      pen.fillStyle = colour(column.state);
      pen.fillRect(left, 0, wide, 3);
    }
  };
  return { pen, width, bottom: height - below, step, x, cell, mark };
}

export function showScore(trend, threshold, constants) {
  const { pen, width, bottom, step, x, mark } = timeChart("score", trend, constants, 0);
  mark();
  if (!(threshold > 0)) return;
  // Linear up to the threshold and logarithmic above it: a fault can score a thousand times as much.
  const scored = (column) => column?.score != null;
  const most = Math.max(2, ...trend.filter(scored).map(({ score }) => score / threshold));
  const rise = (ratio) => (ratio <= 1 ? 0.55 * Math.max(0, ratio) : 0.55 + (0.45 * Math.log(ratio)) / Math.log(most));
  const y = (score) => bottom - 3 - (bottom - 13) * rise(score / threshold);

  pen.strokeStyle = colour("muted");
  pen.setLineDash([5, 4]);
  pen.beginPath();
  pen.moveTo(GUTTER, Math.round(y(threshold)) + 0.5);
  pen.lineTo(width, Math.round(y(threshold)) + 0.5);
  pen.stroke();
  pen.setLineDash([]);
  label(pen, "threshold", GUTTER + 6, y(threshold) - 9, "left");
  label(pen, "0", GUTTER - 6, y(0) - 3, "right");
  for (const value of [threshold, most * threshold]) label(pen, number(value), GUTTER - 6, y(value), "right");

  Object.assign(pen, { lineWidth: 1.5, lineCap: "round" });
  trend.forEach((column, index) => {
    if (!scored(column)) return;
    const before = scored(trend[index - 1]) ? trend[index - 1] : column;
    pen.strokeStyle = colour(column.state === "alarm" ? "alarm" : "text");
    pen.beginPath();
    pen.moveTo(x(column), y(before.score));
    pen.lineTo(x(column) + step, y(column.score));
    pen.stroke();
  });
}

export function showPosterior(trend, constants) {
  const { pen, width, bottom, cell, mark } = timeChart("posterior", trend, constants, AXIS);
  const rows = Math.max(8, ...trend.map((column) => column.rows?.length ?? 0));
  const y = (row) => snap(bottom - (row * (bottom - 6)) / rows);
  for (const column of trend) {
    pen.fillStyle = colour(column.state === "alarm" ? "alarm" : "watching");
    const [left, wide] = cell(column);
    column.rows?.forEach((percent, row) => {
      if (!percent) return;
      pen.globalAlpha = Math.sqrt(percent / 100) * (column.score == null ? 0.45 : 1);
      pen.fillRect(left, y(row + 1), wide, y(row) - y(row + 1));
    });
  }
  pen.globalAlpha = 1;
  mark();
  const level = (frames) => y(constants.rows_per_octave * Math.log2(1 + frames) + 0.5);
  const longest = trend.findLast((column) => column.longest)?.longest ?? 0;
  if (longest) label(pen, `${longest}+`, GUTTER - 6, level(longest), "right");
  for (let frames = 1; level(frames) > level(longest) + 14; frames *= 10) {
    label(pen, `${frames}`, GUTTER - 6, level(frames), "right");
  }
  const baseline = bottom + AXIS / 2 + 2;
  label(pen, `${constants.trend_s} s ago`, GUTTER, baseline, "left");
  label(pen, `${constants.trend_s / 2} s`, (GUTTER + width) / 2, baseline, "center");
  label(pen, "now", width, baseline, "right");
}

// Each bin holds the share of its time spent in each state; what is left is time with the agent down.
export function showStrip({ start, end, shares }) {
  const { pen, width, height } = surface("strip");
  const tall = height - AXIS;
  write("strip-title", `Last ${duration(end - start).replace(" 0 min", "")}`);
  pen.fillStyle = colour("well");
  pen.fillRect(0, 0, width, tall);
  const bins = shares.watching.length;
  shares.watching.forEach((_, index) => {
    const [left, right] = [index, index + 1].map((edge) => snap((edge * width) / bins));
    // However short it was, an alarm or a blind spell fills its bin.
    const abnormal = ["alarm", "blind"].find((state) => shares[state][index] > 0);
    let top = tall;
    for (const state of abnormal ? [abnormal] : ["watching", "idle"]) {
      const part = abnormal ? tall : tall * shares[state][index];
      pen.fillStyle = colour(state);
      pen.fillRect(left, (top -= part), right - left, part);
    }
    pen.fillStyle = colour("well");
    if (abnormal === "blind") for (let y = 3; y < tall; y += 4) pen.fillRect(left, y, right - left, 1);
  });
  for (const [share, align] of [[0, "left"], [0.5, "center"]]) {
    const time = new Date(1000 * (start + share * (end - start)));
    const text = time.toLocaleTimeString(undefined, { hourCycle: "h23", timeStyle: "short" });
    label(pen, text, share * width, tall + AXIS / 2 + 2, align);
  }
  label(pen, "now", width, tall + AXIS / 2 + 2, "right");
}
