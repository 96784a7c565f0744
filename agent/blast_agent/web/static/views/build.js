// One build's record: its summary, the part map, its incidents and what was not watched.

import { address, agent, get } from "../agent.js";
import { colour, extent, plot, trace, widened } from "../canvas.js";
import { $, fill, link, list, make, rows, write } from "../dom.js";
import { has, showMap } from "../part-map.js";
import { showReference } from "../reference.js";
import { amend, current, href, reload } from "../router.js";
import { gapRow, incidentRow } from "../rows.js";
import { verdictCard } from "../verdict.js";
import { clock, count, duration, number, unitOf, zone, zoned } from "../words.js";
import { isWhole, missed, VERDICTS } from "./builds.js";

const REPORTS = { html: "Report", csv: "CSV", json: "JSON", vtp: "VTK points" };
// The whole part's map is fetched again once the build has grown by this share, which a long one does slowly.
const GROWTH = 0.005;
const WATCHERS = { model: "the model", limits: "fixed limits" };
const SIGNAL = "signals.";

const showVerdicts = verdictCard("build-verdict", "build", VERDICTS);

// `whole` is { id, seconds, status, points }, and `layer` is { number, points }.
let record, reference, whole, layer, layerAt, drawn;

export const every = 2000;

export function enter({ id }) {
  if (record?.build.id === id) return;
  record = whole = null;
  $("build").classList.add("empty");
}

const numbered = ({ layers }) => layers.filter((row) => row.layer != null).sort((a, b) => a.layer - b.layer);
const alarmsOf = ({ incidents }) => incidents.filter(({ kind }) => kind === "process");

// Unless the address names a layer: the newest of a running build, else that of the first alarm, else the last.
function chooseLayer(answer, asked) {
  const known = numbered(answer).map((row) => row.layer);
  const laid = numbered(answer).findLast((row) => row.watching_s + row.alarm_s > 0)?.layer;
  const first = answer.build.status === "running" ? null : alarmsOf(answer)[0]?.layer;
  return [asked && Number(asked), first, laid, known.at(-1)].find((wanted) => known.includes(wanted)) ?? null;
}

export async function load({ id, query }) {
  const answer = await get("api/build", { id });
  const asReference = await get("api/reference", { id });
  const { duration_s: seconds, status } = answer.build;
  const chosen = chooseLayer(answer, query.layer);
  const stale = whole?.id !== id || whole.status !== status || seconds > whole.seconds * (1 + GROWTH);
  const part = stale ? { id, seconds, status, ...(await get("api/build/map", { id })) } : whole;
  const { points } = chosen == null ? part : await get("api/build/map", { id, layer: chosen });
  return () => {
    const fresh = !record;
    [record, reference, whole, layer, drawn] = [answer, asReference, part, { number: chosen, points }, null];
    $("build").classList.remove("empty");
    offerChoices(fresh);
  };
}

// Only what this build's record has can be chosen. At first the side is x, unless the part is much broader in y.
function offerChoices(fresh) {
  const { points } = whole;
  const breadth = (axis) => (([low, high]) => high - low)(extent(points[axis] ?? []) ?? [0, 0]);
  const sides = $("map-axis");
  const offered = [...$("map-colour").options].map((option) => option.value);
  for (const key of Object.keys(points)) {
    if (key.startsWith(SIGNAL) && !offered.includes(key)) $("map-colour").add(new Option(key.slice(SIGNAL.length), key));
  }
  const placed = [...sides.options].some((option) => option.value !== "t" && !option.hidden);
  for (const select of [$("map-colour"), sides]) {
    for (const option of select.options) option.hidden = option.disabled = !has(points, option.value);
  }
  if (!has(points, $("map-colour").value)) $("map-colour").value = "state";
  if (fresh || !placed || !has(points, sides.value)) {
    sides.value = breadth("y") > 1.5 * breadth("x") ? "y" : has(points, "x") ? "x" : "t";
  }
}

function showSummary() {
  const { build } = record;
  const ending = { running: agent.lost ? "running when last heard" : "running", interrupted: "interrupted: its end was not seen" }[build.status];
  const times = ending ? `From ${zoned(build.start)}, ${ending}` : `${clock(build.start)} to ${clock(build.end, build.start)} ${zone(build.end)}`;
  write("build-name", `Build ${build.id}`);
  write("build-when", [build.recipe, times, !build.start_known && "it began while the agent was not running"].filter(Boolean).join(" · "));
  list("build-figures", [
    ["Alarms", build.alarms, build.alarms ? "alarms" : ""],
    ["Watched", duration(build.watching_s + build.alarm_s)],
    ["Not watched", missed(build), build.blind_s >= 0.05 || !isWhole(build) ? "missed" : ""],
    ["Layers", numbered(record).length || null],
  ]);
  list("build-facts", [
    ["In alarm", duration(build.alarm_s)],
    ["Laser off", duration(build.idle_s)],
    ["Watched by", build.watched_by.map((name) => WATCHERS[name]).join(" and ") || "nothing"],
    ["Self-taught", build.self_taught ? "It cannot know whether the start that it learnt was good" : null, "wide"],
    ["Samples thinned out", build.thinned_s ? duration(build.thinned_s) : null],
    ["Without context", build.without_context_s ? duration(build.without_context_s) : null],
    ["Indications", build.indications],
    ["Mean peak", build.peak == null ? null : `${number(build.peak)} ${unitOf(build.unit)}`],
    ["Bundles", [...new Set(build.setups.map((setup) => setup.bundle_id ?? "none"))].join(", ") || null, "wide"],
  ]);
  const download = ([format, name]) => link(address("api/build/report", { id: build.id, format }), "button quiet", name);
  const command = make("span", "", "For the report of so long a build, use ", make("code", "", "blast-agent report"), ".");
  fill($("build-reports"), record.has_report ? Object.entries(REPORTS).map(download) : [command]);
}

function showLists() {
  const { build, incidents, incident_count: incidentCount, gaps, gap_count: gapCount } = record;
  const some = (shown, all, thing) => `${shown.length < all ? `${shown.length} of ` : ""}${count(all, thing)}`;
  const row = (incident) => {
    const made = incidentRow(incident);
    made.cells[0].append(` ${incident.number}`);
    return made;
  };
  write("build-incident-count", some(incidents, incidentCount, "incident"));
  $("build-all-incidents").href = href("incidents", null, { build: build.id });
  rows("build-incidents", incidents.map(row));
  write("build-gap-count", `${some(gaps, gapCount, "time")} not watched`);
  rows("build-gaps", gaps.map(gapRow));
}

function showLayers() {
  const layers = numbered(record);
  const at = layers.findIndex((row) => row.layer === layer.number);
  const [row, key] = [layers[at], record.build.pixel_mm ? "width_mm" : "width"];
  const unit = record.build.pixel_mm ? "mm" : "px";
  $("stepper").hidden = !row;
  $("layer").max = layers.length - 1;
  if (!$("layer").matches(":active")) $("layer").value = at;
  $("layer").ariaValueText = `Layer ${layer.number}`;
  const facts = row && [
    `${duration(row.watching_s + row.alarm_s)} watched`,
    row.alarm_s > 0 && `${duration(row.alarm_s)} in alarm`,
    row.blind_s > 0 && `${duration(row.blind_s)} not watched`,
    row[key] != null && `pool ${number(row[key])} ${unit} wide`,
  ];
  write("layer-facts", row ? `Layer ${row.layer}: ${facts.filter(Boolean).join(", ")}` : "The machine named no layers.");

  // The chart follows the map, if that is coloured by a further signal.
  const signal = $("map-colour").value.startsWith(SIGNAL) && $("map-colour").value.slice(SIGNAL.length);
  const value = (each) => (signal ? each.signals[signal] : each[key]);
  const range = layers.length > 1 && extent(layers.map(value));
  $("by-layer").hidden = !range;
  write("by-layer-title", range ? (signal ? `${signal} by layer` : `Pool width by layer, ${unit}`) : "");
  if (!range) return;
  const across = widened([layers[0].layer, layers.at(-1).layer], 1, 0.03);
  const { pen, x, y } = plot("by-layer", across, widened(range, 0.2 * Math.abs(range[1]) || 1, 0.1), { wholeX: true });
  trace(pen, layers.map((each) => (value(each) == null ? null : [x(each.layer), y(value(each))])), "text");
  pen.fillStyle = colour("alarm");
  for (const each of layers) if (each.alarm_s > 0 && value(each) != null) pen.fillRect(x(each.layer) - 3, y(value(each)) - 3, 6, 6);
}

export function draw() {
  if (!record) return;
  showVerdicts(record.build.id, record.verdicts);
  showReference(record.build, reference);
  const look = `${innerWidth} ${$("side-map").clientHeight} ${agent.lost} ${$("map-colour").value} ${$("map-axis").value}`;
  if (drawn === look) return;
  drawn = look;
  const starts = new Map(record.layers.map((row) => [row.layer, row.start_s]));
  const alarms = alarmsOf(record).map((alarm) => {
    const t = Math.max(0, alarm.began_s - (starts.get(alarm.layer) ?? Infinity));
    return { ...alarm, t };
  });
  showSummary();
  showLists();
  showLayers();
  layerAt = showMap({ build: record.build, whole: whole.points, layer, alarms }, $("map-colour").value, $("map-axis").value);
}

// At the top of a running build, the map follows each new layer again.
function goTo(wanted) {
  if (wanted == null) return;
  const follows = record.build.status === "running" && wanted === numbered(record).at(-1).layer;
  amend({ layer: follows ? null : wanted });
  reload();
}

function step(by) {
  const layers = numbered(record).map((row) => row.layer);
  goTo(layers[layers.indexOf(chooseLayer(record, current().query.layer)) + by]);
}

$("layer").oninput = () => goTo(numbered(record)[$("layer").value].layer);
$("layer-down").onclick = () => step(-1);
$("layer-up").onclick = () => step(1);
$("side-map").onclick = ({ offsetY }) => goTo(layerAt?.(offsetY));
$("map-colour").onchange = $("map-axis").onchange = draw;
