// The list of incidents, and one of them in full.

import { $, changed, clock, duration, list, make, percent, sentence, write } from "./dom.js";

const KINDS = { process: "Alarm", blind: "Blind", test: "Test" };
const PICTURES = [
  ["before.png", "Before", "the change"],
  ["after.png", "After", "on the same scale"],
  ["change.png", "Change", "orange brighter, blue darker"],
];

let incidents = [];
let opened;

const tag = ({ kind, cleared }) => make("span", `tag ${kind} ${cleared ? "" : "open"}`, KINDS[kind] ?? kind);
const lasted = ({ duration_s }) => (duration_s == null ? "still open" : duration(duration_s));

export function showIncidents(given) {
  incidents = given;
  if (!changed("incidents", [incidents, new Date().toDateString()])) return;
  $("incidents").replaceChildren(...incidents.map(row));
  if ($("incident").open) fill();
}

function row(incident) {
  const button = make(
    "button", "", tag(incident),
    make("span", "when", clock(incident.raised)),
    make("span", "what", sentence(incident.cause)),
    make("span", "length", lasted(incident)),
  );
  button.onclick = () => openIncident(incident.id);
  return make("li", "", button);
}

export function openIncident(id) {
  opened = id;
  if (fill()) $("incident").showModal();
}

function fill() {
  const incident = incidents.find(({ id }) => id === opened);
  if (!incident) return false;
  const { files, region } = incident;
  const address = (name) => `evidence/${encodeURIComponent(incident.id)}/${encodeURIComponent(name)}`;
  const pictures = PICTURES.filter(([name]) => files.includes(name));
  const clip = files.find((name) => name.startsWith("clip."));
  $("incident-kind").replaceChildren(tag(incident));
  write("incident-cause", sentence(incident.cause));
  if (changed("incident-pictures", [opened, pictures])) {
    $("incident-pictures").replaceChildren(
      ...pictures.map(([name, title, note]) => {
        const image = Object.assign(make("img"), { src: address(name), alt: title });
        const link = Object.assign(make("a", "", image), { href: address(name), target: "_blank" });
        return make("figure", "", link, make("figcaption", "", make("b", "", title), ` ${note}`));
      }),
    );
  }
  list("incident-facts", [
    ["Raised", clock(incident.raised)],
    ["Lasted", lasted(incident)],
    ["Probability", incident.probability == null ? null : percent(incident.probability)],
    ["Changed at frame", incident.kind === "process" ? incident.change_frame : null],
    ["Raised at frame", incident.kind === "process" ? incident.frame : null],
    ["Recipe", incident.recipe],
    ["Build", incident.build],
    ["Layer", incident.layer],
    ["Region", region && `${region[2]}×${region[3]} px at ${region[0]}, ${region[1]}`],
    ["Bundle", incident.bundle_id],
    ["Published", incident.shadow ? "No: shadow mode" : null],
    ["Cleared", incident.cleared && `${clock(incident.cleared)}, ${incident.cleared_because}`, "wide"],
    ["Incident", incident.id, "wide"],
  ]);
  $("incident-clip").hidden = !clip;
  if (clip) Object.assign($("incident-clip"), { href: address(clip), download: `${incident.id}-${clip}` });
  return true;
}
