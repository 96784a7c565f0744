// What stays at the top of every view: the state, an alarm that waits to be acknowledged, and failing links.

import { agent, post, readOnly } from "./agent.js";
import { $, list, recall, say, write } from "./dom.js";
import { current, href } from "./router.js";
import { cause, deviation, duration, onset, place, plain, sentence, zoned } from "./words.js";

const IDLE_MS = 1500;
const REFUSED_MS = 8000;

let busy = { at: -Infinity };
let refused = { at: -Infinity };

function banner(state, word, why, since = "", incident = null) {
  document.body.dataset.state = state;
  document.title = `${word} · ${agent.live?.device_id ?? "blast-monitor"}`;
  write("state", word);
  write("cause", sentence(why));
  write("since", since);
  offer("open-active", incident?.id);
}

function offer(link, incident) {
  $(link).hidden = !incident || (current().view === "incident" && current().id === incident);
  if (incident) $(link).href = href("incident", incident);
}

function where({ context, position }) {
  const known = [context?.layer != null && `layer ${context.layer}`, place(position)].filter(Boolean);
  return known.length ? `${sentence(known.join(", "))}.` : null;
}

export function showState() {
  const { live } = agent;
  const { process, blind, test } = live.open;
  const since = ({ time }) => `for ${duration(Math.floor(live.time - Date.parse(time) / 1000))}, since ${zoned(time)}.`;
  if (["watching", "learning"].includes(live.state)) busy = { ...live, at: performance.now() };
  // The gaps between tracks would make the word flicker.
  const doing = performance.now() - busy.at < IDLE_MS && busy.state;
  const learnt = (progress) => `${Math.round(100 * progress)}% learnt`;
  if (live.stalled) {
    banner("lost", "Stalled", "The agent's main loop has stopped. Nothing is being watched.");
  } else if (live.aiming && live.picture !== null) {
    banner("aiming", "Aiming", "The picture is live, but nothing is being watched or published.");
  } else if (live.state === "blind") {
    const note = [blind && `Not watched ${since(blind)}`, process && "An alarm is still open."].filter(Boolean);
    banner("blind", "Blind", live.cause || blind?.cause || live.health.camera?.[1] || "starting", note.join(" "), process);
  } else if (process) {
    const note = [where(process), deviation(process), onset(process), `Open ${since(process)}`].filter(Boolean);
    banner("alarm", "Alarm", cause(process), note.join(" "), process);
  } else if (test) {
    banner("test", "Test alarm", "Somebody asked for a test. It clears by itself.", `Open ${since(test)}`);
  } else if (doing === "learning") {
    banner("learning", "Learning", `Not watching yet: ${learnt(busy.progress)}.`, "It takes these tracks as good, and then watches for changes.");
    $("banner").style.setProperty("--progress", busy.progress);
  } else if (doing && live.self_taught) {
    banner("watching", "Watching", "No departure from the start that it learnt.", "It cannot know whether that start was good.");
  } else if (doing) {
    banner("watching", "Watching", "No departure from the good builds.");
  } else {
    banner("idle", "Idle", "The laser is off.", live.progress == null ? "" : `It learns from the next tracks, and then watches: ${learnt(live.progress)}.`);
  }
  showHeader(live);
  showHold(live);
  say("warning", warnings(live).join(" "));
}

export function showLost(heard, wantsToken) {
  const why = wantsToken ? "The agent wants its token. Reload this page." : "The agent does not answer.";
  banner("lost", "No contact", why, heard ? `Last heard at ${zoned(heard)}. What is shown below is out of date.` : "");
  $("hold").hidden = $("warning").hidden = true;
  if (agent.live) showHeader(agent.live);
}

const linksDown = (live) => live.broker_connected === false || live.health.opcua?.[0] === false;

function showHeader(live) {
  const { recipe, build, layer } = live.context;
  const stale = (agent.lost || linksDown(live)) && (recipe ?? build ?? layer) != null;
  write("device", live.device_id);
  $("shadow").hidden = !live.shadow;
  $("views").hidden = live.aiming;
  $("context").classList.toggle("stale", stale);
  list("context", [["Last heard:", stale ? "" : null, "whole"], ["Recipe", recipe], ["Build", build], ["Layer", layer, "whole"]]);
}

function warnings(live) {
  if (live.stalled) return [];
  const waiting = live.outbox ? ` (${live.outbox.toLocaleString("en")} waiting)` : "";
  return [
    live.broker_connected === false &&
      (live.shadow ? "No link to the broker." : `Alarms are not reaching the SCADA: no link to the broker${waiting}.`),
    live.broker_connected && !live.health.broker[0] && live.outbox > 0 &&
      `Alarms are not reaching the SCADA${waiting}. ${sentence(plain(live.health.broker[1]))}`,
    live.health.context?.[0] === false && live.health.context[1],
    live.health.signals?.[0] === false && live.health.signals[1],
    live.health.opcua?.[0] === false && `The machine's OPC UA link has failed: ${live.health.opcua[1]}`,
  ].filter(Boolean);
}

function showHold(live) {
  const held = live.held_for;
  $("hold").hidden = !live.hold || live.stalled;
  if ($("hold").hidden) return;
  const over = held && live.open.process?.id !== held.id;
  const earlier = over ? `The alarm of ${zoned(held.time)} is over, but` : "An alarm from before the last restart is";
  const waits = live.hold_cause ?? (held && !over ? "Not acknowledged yet." : `${earlier} not acknowledged.`);
  const why = performance.now() < refused.at + REFUSED_MS ? refused.text : readOnly();
  write("hold-text", why ? `${waits} ${why}` : waits);
  offer("open-held", over && held.id);
  if (!held) Object.assign($("open-held"), { hidden: false, href: href("incidents", null, { kind: "process" }) });
  $("acknowledge").hidden = Boolean(readOnly());
  $("acknowledge").onclick = () =>
    post("api/acknowledge", { incident: held?.id ?? "", by: recall("name") ?? "" }).catch(({ message }) => {
      refused = { text: message, at: performance.now() };
    });
}
