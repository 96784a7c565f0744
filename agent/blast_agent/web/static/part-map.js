// The part map: one layer from above, and the whole part from the side, with a mark to tap for each alarm.

import { colour, extent, label, plot, plotSize, widened } from "./canvas.js";
import { $, fill, link, make, swatch, write } from "./dom.js";
import { href } from "./router.js";
import { cause, number, signedPercent, unitOf } from "./words.js";

const STATES = ["watching", "blind", "alarm"];
const BLIND = 1;
const MOST_MARKS = 100;
// From a pin's point to the middle of its head, that head's diameter, and the degrees by which it may lean.
const [STEM, HEAD, LEANS] = [23, 30, [0, 90, -90, 180]];
// From below the usual to above it. The style sheet has the same, for the key.
const RAMP = ["#8a5cf0", "#8f73d6", "#8c85b3", "#848b95", "#84ad8c", "#8fd37c", "#c3f56b"];
const REACH = { width: 0.2, peak: 0.1, power: 0.15 };

export const has = (points, key) => Boolean(points[key]?.some((value) => value != null));

function median(values) {
  const known = values.filter((value) => value != null).sort((a, b) => a - b);
  return known[known.length >> 1];
}

// How a point is coloured, and the key that says so. Time not watched shows whatever else is chosen.
function colouring(by, whole, build) {
  const marks = [swatch("blind", "not watched"), swatch("indication", "indication")];
  if (by === "state") {
    const key = [swatch("bead", "watched"), swatch("alarm", "alarm"), ...marks];
    return { key, of: (points, at) => colour(points.state[at] ? STATES[points.state[at]] : "bead") };
  }
  const usual = { power: 0, score: 0 }[by] ?? median(whole[by]);
  const spread = () => Math.max(0.1 * Math.abs(usual), ...extent(whole[by]).map((end) => Math.abs(end - usual)));
  const reach = { power: REACH.power, score: 1 }[by] ?? (by in REACH ? REACH[by] * Math.abs(usual) : spread());
  const text = {
    width: (value) => (build.pixel_mm ? `${number(value * build.pixel_mm)} mm` : `${number(value)} px`),
    peak: (value) => `${number(value)} ${unitOf(build.unit)}`,
    power: signedPercent,
    score: (value) => (value > 0 ? "threshold" : "0"),
  }[by] ?? number;
  const ramp = make("span", "", text(usual - reach), make("i", by === "score" ? "ramp upper" : "ramp"), text(usual + reach));
  const of = (points, at) => {
    if (points.state[at] === BLIND) return colour("blind");
    if (points[by]?.[at] == null) return colour("idle");
    const share = Math.min(1, Math.max(by === "score" ? 0 : -1, (points[by][at] - usual) / (reach || 1)));
    return RAMP[Math.round(((share + 1) / 2) * (RAMP.length - 1))];
  };
  return { key: [ramp, ...marks], of };
}

// Strokes each point to the next, the worst state last, so that no later pass hides an alarm.
function beads(pen, points, place, colourOf, lineWidth, lineCap, reachOf = () => 0.01) {
  const paths = STATES.map(() => new Map());
  points.state?.forEach((state, at) => {
    const from = place(at);
    if (!from) return;
    const name = colourOf(points, at);
    if (!paths[state].has(name)) paths[state].set(name, new Path2D());
    const to = (points.joined[at] && place(at + 1)) || from;
    const short = Math.hypot(to[0] - from[0], to[1] - from[1]) < reachOf(at);
    paths[state].get(name).moveTo(...from);
    paths[state].get(name).lineTo(...(short ? [from[0] + reachOf(at), from[1]] : to));
  });
  for (const [strokeStyle, path] of paths.flatMap((byColour) => [...byColour])) {
    Object.assign(pen, { strokeStyle, lineWidth, lineCap }).stroke(path);
  }
}

function indications(pen, points, place, radius) {
  Object.assign(pen, { fillStyle: colour("text"), strokeStyle: "#000", lineWidth: 1 });
  points.indication?.forEach((found, at) => {
    if (!found || !place(at)) return;
    pen.beginPath();
    pen.arc(...place(at), radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  });
}

const placer = ({ x, y }, across, up) => (at) => (across[at] == null || up[at] == null ? null : [x(across[at]), y(up[at])]);

function marks(id, chart, alarms, across, up) {
  const place = placer(chart, alarms.map(across), alarms.map(up));
  const heads = [];
  const isClear = ([left, top]) => heads.every((head) => Math.hypot(head[0] - left, head[1] - top) >= HEAD);
  const made = alarms.flatMap((alarm, at) => {
    if (!place(at) || heads.length === MOST_MARKS) return [];
    const mark = link(href("incident", alarm.id), alarm.verdict === "false" ? "mark false" : "mark", `${alarm.number}`);
    const [left, top] = [Math.min(chart.width, Math.max(chart.left, place(at)[0])), Math.min(chart.bottom, Math.max(0, place(at)[1]))];
    const headAt = (lean) => [left + STEM * Math.sin((lean * Math.PI) / 180), top - STEM * Math.cos((lean * Math.PI) / 180)];
    const lean = LEANS.find((each) => isClear(headAt(each)) && headAt(each)[0] <= chart.width) ?? 0;
    heads.push(headAt(lean));
    mark.title = mark.ariaLabel = `Alarm ${alarm.number}: ${cause(alarm)}`;
    mark.style.left = `${Math.round(left)}px`;
    mark.style.top = `${Math.round(top)}px`;
    mark.style.setProperty("--lean", `${lean}deg`);
    return mark;
  });
  fill($(id), made);
}

function showAbove({ whole, layer, alarms }, colourOf) {
  const [wide, tall] = plotSize("above-map");
  const spans = ["x", "y"].map((axis) => extent([...whole[axis], ...(layer.points[axis] ?? [])]));
  const perMm = Math.min(...[wide, tall].map((size, axis) => size / (1.2 * (spans[axis][1] - spans[axis][0] || 1))));
  const chart = plot("above-map", widened(spans[0], wide / perMm, 0), widened(spans[1], tall / perMm, 0));
  const lineWidth = Math.min(9, Math.max(2, 0.5 * perMm));
  const place = placer(chart, layer.points.x, layer.points.y);
  beads(chart.pen, whole, placer(chart, whole.x, whole.y), () => colour("grid"), lineWidth, "round");
  beads(chart.pen, layer.points, place, colourOf, lineWidth, "round");
  indications(chart.pen, layer.points, place, 3);
  const here = alarms.filter((alarm) => alarm.layer === layer.number);
  marks("above-marks", chart, here, ({ position }) => position?.[0], ({ position }) => position?.[1]);
  write("above-title", `${layer.number == null ? "From above" : `Layer ${layer.number} from above`}: x and y, mm`);
}

// Returns a function from a height on the canvas to the layer nearest it.
function showSide({ whole, layer, alarms }, colourOf, along) {
  const byHeight = along !== "t" && has(whole, "z");
  const up = byHeight ? whole.z : whole.layer.map((number) => number ?? (has(whole, "layer") ? null : 0));
  const heights = new Map(whole.layer.map((number, at) => [number, up[at]]).filter(([, height]) => height != null));
  const [low, high] = extent(up) ?? [0, 0];
  const layerSpan = extent(whole.layer);
  const pitch = byHeight ? (high - low) / (layerSpan ? layerSpan[1] - layerSpan[0] : 60) || 0.5 : 1;
  const ends = along === "t" ? [0, extent(whole.t_to ?? whole.t.map((time, at) => time + whole.lasts[at]))[1]] : extent(whole[along]);
  const headroom = Math.max(1.5 * pitch, 0.12 * (high - low));
  const flat = !byHeight && !layerSpan;
  const range = [low - pitch, Math.max(high + headroom, flat ? 0 : low + 7 * pitch)];
  const chart = plot("side-map", widened(ends, 1, 0.04), range, { wholeY: !byHeight, yText: flat ? () => "" : String });
  const { pen, x, y, left, width } = chart;
  const thick = Math.max(1.5, y(0) - y(pitch));
  const chosen = layer.number == null ? null : heights.get(layer.number) ?? (byHeight ? median(layer.points.z ?? []) : layer.number);
  if (chosen != null) {
    Object.assign(pen, { fillStyle: "#ffffff30" }).fillRect(left, y(chosen) - thick / 2, width - left, thick);
    Object.assign(pen, { fillStyle: colour("text") }).fillRect(left, y(chosen) - Math.max(2, thick / 2), 4, Math.max(4, thick));
  }
  const place = placer(chart, whole[along], up);
  const reachOf = (at) => Math.max(2, along === "t" ? x(whole.lasts[at]) - x(0) : 0);
  const lineWidth = thick > 4 ? thick - 1 : thick;
  if (whole[`${along}_from`]) {
    // A point stands for a stretch of bead. An alarm or a blind spell is drawn only where it is known to have been.
    const [from, to] = [whole[`${along}_from`], whole[`${along}_to`]];
    const stretches = { ...whole, state: whole.state.map(() => 0) };
    beads(pen, stretches, placer(chart, from, up), colourOf, lineWidth, "butt", (at) => Math.max(2, x(to[at]) - x(from[at])));
    const troubled = (at) => (whole.state[at] ? place(at) : null);
    beads(pen, whole, troubled, colourOf, Math.max(3, lineWidth), "butt", (at) => Math.max(4, reachOf(at)));
  } else {
    beads(pen, whole, place, colourOf, lineWidth, "butt", reachOf);
  }
  indications(pen, whole, place, 2);
  const across = (alarm) => (along === "t" ? alarm.t : alarm.position?.["xy".indexOf(along)]);
  marks("side-marks", chart, alarms, across, (alarm) => (byHeight ? alarm.position?.[2] : alarm.layer ?? 0));
  const inTime = flat ? "Seconds into the build" : "By layer, and seconds into it";
  const inSpace = `From the side: ${along}${byHeight ? " and z" : ""}, mm${byHeight || flat ? "" : ", by layer"}`;
  write("side-title", along === "t" ? inTime : inSpace);
  const distance = ([, height], top) => Math.abs(y(height) - top);
  return (top) => [...heights].sort((a, b) => distance(a, top) - distance(b, top))[0]?.[0];
}

// `whole` and `layer.points` are columns from api/build/map. Returns what `showSide` does, if anything is drawn.
export function showMap(part, by, along) {
  const { whole } = part;
  $("above").hidden = !(has(whole, "x") && has(whole, "y"));
  if (!whole.state?.length) {
    const { pen, width, bottom } = plot("side-map", [0, 1], [0, 1], { xText: null, yText: () => "" });
    label(pen, "Nothing has been laid yet.", width / 2, bottom / 2, "center");
    for (const id of ["side-marks", "map-key", "side-title"]) fill($(id), []);
    return null;
  }
  const { key, of } = colouring(by, whole, part.build);
  fill($("map-key"), key);
  if (!$("above").hidden) showAbove(part, of);
  return showSide(part, of, along);
}
