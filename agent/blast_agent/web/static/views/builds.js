// The list of builds, and the trends across those of one recipe.

import { get } from "../agent.js";
import { colour, extent, label, plot, trace, widened } from "../canvas.js";
import { $, fill, make, rows, write } from "../dom.js";
import { current, href } from "../router.js";
import { cell, turn } from "../rows.js";
import { clock, count, day, duration, sentence, unitOf } from "../words.js";

export const VERDICTS = { false: "Good", real: "Faulty", unsure: "Unsure" };

// Nobody knows how much was missed of a build that began or ended while the agent was away.
export const isWhole = (build) => build.start_known && build.status !== "interrupted";
export const missed = (build) => (isWhole(build) ? duration(build.blind_s) : "Unknown");

let listing, drawn, chosen;

export const every = 5000;

export async function load({ query: { before } }) {
  const answer = await get("api/builds", { before });
  return () => {
    listing = answer;
    write("build-count", count(listing.total, "build"));
    rows("build-rows", listing.rows.map(row));
    const pages = [turn("Newest", before && { before: null }), turn("Older", listing.older && { before: listing.older })];
    fill($("build-pages"), current().query.before || listing.older ? pages : []);
    const recipes = [...new Set(listing.rows.map(({ recipe }) => recipe ?? ""))];
    fill($("trend-recipe"), recipes.map((recipe) => new Option(recipe || "None named", recipe)));
    const often = (recipe) => listing.rows.filter((build) => (build.recipe ?? "") === recipe).length > 1;
    $("trend-recipe").value = recipes.includes(chosen) ? chosen : recipes.find(often) ?? recipes[0];
    $("build-trends").hidden = !recipes.length;
    drawn = null;
  };
}

function row(build) {
  const { id, status, alarms, blind_s: blind, verdict } = build;
  const cells = [
    cell("what", id),
    cell("where", build.recipe),
    cell("when", clock(build.start)),
    cell("length", status === "ended" ? duration(build.duration_s) : sentence(status)),
    cell(alarms ? "alarms some" : "alarms", alarms ? count(alarms, "alarm") : "No alarm"),
    cell("missed", !isWhole(build) ? "Unknown time not watched" : blind >= 0.05 ? `${duration(blind)} not watched` : ""),
    cell("verdict", VERDICTS[verdict]),
  ];
  return { key: id, href: href("build", id), cells };
}

function chart(name, title, builds, valueOf, fromZero) {
  const values = builds.map(valueOf);
  const range = extent(values);
  $(`trend-${name}`).parentNode.hidden = !range;
  if (!range) return null;
  write(`trend-${name}-title`, title);
  const up = fromZero ? [-0.15 * Math.max(2, range[1]), 1.15 * Math.max(2, range[1])] : widened(range, 0.1 * Math.abs(range[1]), 0.1);
  return () => {
    const options = { xText: null, wholeY: name === "alarms" };
    const { pen, x, y, left, width, baseline } = plot(`trend-${name}`, [-0.5, builds.length - 0.5], up, options);
    const points = values.map((value, at) => (value == null ? null : [x(at), y(value)]));
    trace(pen, points, "bead", 1);
    points.forEach((point, at) => {
      pen.fillStyle = colour(builds[at].alarms ? "alarm" : "text");
      if (point) pen.fillRect(point[0] - 2, point[1] - 2, 4, 4);
    });
    label(pen, day(builds[0].start), left, baseline, "left");
    label(pen, day(builds.at(-1).start), width, baseline, "right");
  };
}

export function draw() {
  if (!listing?.rows.length || drawn === innerWidth) return;
  drawn = innerWidth;
  const ofRecipe = ({ recipe }) => (recipe ?? "") === $("trend-recipe").value;
  const builds = listing.rows.filter(ofRecipe).reverse();
  const inMm = builds.every(({ pixel_mm: scale }) => scale);
  const offset = ({ offset_x: x, offset_y: y }) => (x == null || y == null ? null : Math.hypot(x, y));
  const advice = ({ recipe, text }) => make("li", "", recipe ? `${recipe}: ${text}` : sentence(text));
  fill($("trend-texts"), listing.trends.map(advice));
  // Their widths depend on how many there are, so all are laid out before any is drawn.
  const charts = [
    chart("peak", `Peak, ${unitOf(builds.at(-1).unit)}`, builds, ({ peak }) => peak),
    chart("width", `Pool width, ${inMm ? "mm" : "px"}`, builds, (build) => (inMm ? build.width_mm : build.width)),
    chart("offset", "Pool off its place, px", builds, offset, true),
    chart("alarms", "Alarms", builds, ({ alarms }) => alarms, true),
  ];
  for (const paint of charts) paint?.();
}

$("trend-recipe").onchange = ({ target }) => {
  [chosen, drawn] = [target.value, null];
  draw();
};
