// One incident in full: its clip, its pictures, its facts and its verdicts.

import { get } from "../agent.js";
import { $, fill, link, list, make, say, write } from "../dom.js";
import { loadClip, showFrame, unload } from "../player.js";
import { href } from "../router.js";
import { lasted, tag } from "../rows.js";
import { verdictCard } from "../verdict.js";
import { cause, deviation, onset, percent, place, plain, sentence, took, zoned } from "../words.js";

const CLIP = "clip.blast";
const PICTURES = [
  ["expected.png", "Expected", "by the bundle: no good frame at these settings came just before"],
  ["before.png", "Before", "the change"],
  ["after.png", "After", "on the same scale"],
  ["change.png", "Change", "orange brighter, blue darker"],
];

const showVerdicts = verdictCard("incident-verdict", "incident", { real: "Real", false: "False", unsure: "Unsure" });

let incident, width;

export const every = 3000;

export function enter() {
  incident = null;
  $("incident").classList.add("empty");
  unload();
}

export async function load({ id }) {
  const answer = await get(`api/incidents/${encodeURIComponent(id || "-")}`);
  return () => {
    incident = answer;
    $("incident").classList.remove("empty");
    showEvidence();
  };
}

const address = (name) => `evidence/${encodeURIComponent(incident.id)}/${name}`;

function showEvidence() {
  const { id, files, builds, layer, missing } = incident;
  const shown = files.includes("expected.png") ? files.filter((name) => name !== "before.png") : files;
  const figure = ([name, title, note]) => {
    const image = Object.assign(make("img"), { src: address(name), alt: title });
    const opener = Object.assign(link(address(name), "", image), { target: "_blank" });
    return make("figure", "", opener, make("figcaption", "", make("b", "", title), ` ${note}`));
  };
  fill($("incident-pictures"), PICTURES.filter(([name]) => shown.includes(name)).map(figure));
  say("incident-missing", missing && plain(missing));
  $("player").hidden = !files.includes(CLIP);
  if (files.includes(CLIP)) loadClip(incident);
  const download = Object.assign(link(address(CLIP), "button quiet", "Download the clip"), { download: `${id}-${CLIP}` });
  const maps = builds.slice(0, 3).map((build) => link(href("build", build, { layer }), "button quiet", `Map of ${build}`));
  fill($("incident-links"), [...maps, ...(files.includes(CLIP) ? [download] : [])]);
}

export function draw() {
  if (!incident) return;
  const { kind, region, cleared, acknowledged, acknowledged_by: by, acknowledged_through: through } = incident;
  const process = kind === "process";
  fill($("incident-kind"), [tag(incident)]);
  write("incident-cause", cause(incident));
  write("incident-summary", [
    deviation(incident),
    onset(incident),
    `Raised at ${zoned(incident.raised)}${took(incident) ? `, ${took(incident)} after the change began` : ""}.`,
    `${sentence(`${cleared ? "lasted " : ""}${lasted(incident)}`)}.`,
  ].filter(Boolean).join(" "));
  const unsent = incident.delivered === false ? "Not yet: waiting for the broker" : null;
  list("incident-facts", [
    ["Recipe", incident.recipe],
    ["Build", incident.build],
    ["Layer", incident.layer],
    ["Probability", incident.probability == null ? null : percent(incident.probability)],
    ["On the part", place(incident.position), "wide"],
    ["Began", kind === "blind" ? zoned(incident.began) : null, "wide"],
    ["Cleared", cleared && `${zoned(cleared)}, ${incident.cleared_because}`, "wide"],
    ["Acknowledged", acknowledged && [zoned(acknowledged), by && `by ${by}`, `through ${through}`].filter(Boolean).join(", "), "wide"],
    ["Published", incident.shadow ? "No: shadow mode" : unsent, "wide"],
    ["Frames", process ? `${incident.change_frame} to ${incident.frame}` : null],
    ["In the picture", region && `${region[2]}×${region[3]} px at ${region[0]}, ${region[1]}`],
    ["Bundle", incident.bundle_id, "wide"],
    ["Incident", incident.id, "wide"],
  ]);
  showVerdicts(incident.id, incident.verdicts);
  if (width !== $("clip").clientWidth) showFrame();
  width = $("clip").clientWidth;
}
