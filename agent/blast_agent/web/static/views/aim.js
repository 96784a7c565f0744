// Aiming: exposure, rate, where the pool is against where the bundle expects it, and the region of interest.

import { agent } from "../agent.js";
import { outline } from "../canvas.js";
import { $, list, recall, remember, write } from "../dom.js";
import { showPicture } from "../picture.js";
import { number, unitOf } from "../words.js";

const SATURATED = 0.01;
const OFF_RATE = 0.2;
// A drag that is smaller than this on the screen, either way, is a slip of the hand.
const LEAST_DRAG = 16;

const inputs = [...$("region").elements];
// `chosen` is { roi, shape }, with the size of the frames for which it was chosen.
// `settled` is what was chosen before the typing began, and `misfit` says that what is typed is no region.
let chosen, key, placed, anchor, dragged, settled, misfit;
let note = "";

export const chosenRegion = () => dragged ?? chosen?.roi;

function choose(roi, said = "") {
  [chosen, note, misfit] = [roi && { roi, shape: agent.live.picture.shape }, said, false];
  remember(key, chosen);
}

export function draw() {
  const { live } = agent;
  const { picture } = live;
  if (key !== `region ${live.device_id}`) chosen = recall((key = `region ${live.device_id}`));
  if (picture && chosen && `${chosen.shape}` !== `${picture.shape}`) {
    choose(null, `The picture was ${size(chosen.shape)} and is now ${size(picture.shape)}, so the region was forgotten.`);
  }
  const roi = chosenRegion() ?? live.roi ?? (picture && [0, 0, picture.shape[1], picture.shape[0]]);
  placed = showPicture(roi, true);
  if (placed) markPool(live.expected_pool, picture.pool);
  if (picture !== undefined) showFigures(live);
  write("roi-setting", roi && !misfit ? `roi: [${roi.join(", ")}]` : "");
  write("roi-flag", roi && !misfit ? `--roi ${roi.join(",")}` : "");
  const whose = chosen ? "This browser remembers it. The agent is not changed." : live.roi ? "This is the bundle's." : "";
  write("region-note", note || whose);
  $("region-note").className = note ? "bad" : "";
  $("region-reset").hidden = !chosen && !misfit;
  if (roi && !misfit && !inputs.includes(document.activeElement)) inputs.forEach((input, index) => (input.value = roi[index]));
}

const size = ([rows, columns]) => `${columns}×${rows} px`;

function markPool(expected, found) {
  const { pen, box } = placed;
  const centre = ([x, y]) => box([x + 0.5, y + 0.5, 0, 0]);
  if (expected) {
    const [x, y] = centre(expected);
    pen.beginPath();
    pen.arc(x, y, 14, 0, 2 * Math.PI);
    outline(pen, "expected", 2.5);
  }
  if (found) {
    const [x, y] = centre(found);
    pen.beginPath();
    for (const [across, down] of [[9, 0], [0, 9]]) {
      pen.moveTo(x - across, y - down);
      pen.lineTo(x + across, y + down);
    }
    outline(pen, "text", 2);
  }
}

function offsetRows(expected, found) {
  if (!expected) return [];
  const now = found ? inWords(found.map((at, axis) => at - expected[axis])) : "No pool in view";
  // The detector's own offset is a slow average, which allows for the direction of travel.
  const drift = agent.trend.findLast((column) => column.drift?.offset_x != null)?.drift;
  const lately = drift ? inWords([drift.offset_x, drift.offset_y]) : null;
  return [["Pool is off by", now, "offset"], ["On average", lately, "offset"]];
}

function inWords(offset) {
  const ways = [["left", "right"], ["up", "down"]].flatMap((words, axis) => {
    const pixels = offset[axis];
    return Math.abs(pixels) < 0.5 ? [] : `${Math.abs(pixels).toFixed(1)} px ${words[+(pixels > 0)]}`;
  });
  return ways.join(", ") || "In place";
}

function showFigures(live) {
  const { picture } = live;
  const saturated = picture?.saturated_in_pool;
  const offRate = live.trained_fps && live.fps && Math.abs(live.fps / live.trained_fps - 1) > OFF_RATE;
  list("aim-figures", [
    ["Frame rate", `${number(live.fps)} /s${live.fps_note}`, offRate ? "bad" : ""],
    ["Saturated, of the pool", saturated == null ? (picture ? "No pool" : "–") : `${(100 * saturated).toFixed(1)}%`, saturated > SATURATED ? "bad" : ""],
    [`Picture${picture ? `, ${picture.dtype}` : ""}`, picture ? size(picture.shape) : "–"],
    ["Brightest", picture ? `${number(picture.brightest)} ${unitOf(live.unit)}` : "–"],
    ...offsetRows(live.expected_pool, picture?.pool),
  ]);
  const advice = [
    saturated > SATURATED && "Saturated pixels cannot show a change. Shorten the exposure or choose a hotter range.",
    offRate && `The bundle was trained at ${number(live.trained_fps)} frames/s${live.trained_fps_note}.`,
  ].filter(Boolean);
  write("aim-advice", advice.join(" ") || "Judge saturation with the laser on, at the highest power in use.");
  $("aim-advice").className = advice.length ? "bad" : "";
}

function sourcePoint({ offsetX, offsetY }) {
  const [rows, columns] = agent.live.picture.shape;
  const within = (value, most) => Math.min(most, Math.max(0, Math.round(value / placed.zoom)));
  return [within(offsetX - placed.left, columns), within(offsetY - placed.top, rows)];
}

$("picture").onpointerdown = (event) => {
  if ($("aiming").hidden || !placed) return;
  $("picture").setPointerCapture(event.pointerId);
  anchor = { point: sourcePoint(event), x: event.offsetX, y: event.offsetY };
};

$("picture").onpointermove = (event) => {
  if (!anchor || !placed) return;
  const [[x, y], [fromX, fromY]] = [sourcePoint(event), anchor.point];
  const moved = Math.min(Math.abs(event.offsetX - anchor.x), Math.abs(event.offsetY - anchor.y));
  const roi = [Math.min(x, fromX), Math.min(y, fromY), Math.abs(x - fromX), Math.abs(y - fromY)];
  dragged = moved >= LEAST_DRAG && Math.min(roi[2], roi[3]) > 2 ? roi : null;
  draw();
};

$("picture").onpointerup = $("picture").onpointercancel = ({ type }) => {
  if (dragged && placed && type === "pointerup") choose(dragged);
  anchor = dragged = null;
};

$("region").onsubmit = (event) => event.preventDefault();

$("region").oninput = () => {
  if (!agent.live?.picture) return;
  const { shape } = agent.live.picture;
  const [x, y, width, height] = inputs.map((input) => input.valueAsNumber);
  const beyond = x + width > shape[1] || y + height > shape[0];
  if ($("region").checkValidity() && !beyond) {
    choose([x, y, width, height]);
  } else {
    // The 5 on the way to 56 was never meant.
    const why = beyond ? `That reaches beyond the picture, which is ${size(shape)}.` : "Give four whole numbers, with a width and a height of at least 1.";
    choose(settled?.roi, why);
    misfit = true;
  }
  draw();
};

$("region").addEventListener("focusin", () => (settled = chosen));

$("region-reset").onclick = () => choose(null);
