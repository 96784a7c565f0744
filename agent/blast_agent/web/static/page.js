// Polls the agent for as long as the page is open, and passes what it says to the banner and the view.

import { agent, get } from "./agent.js";
import { showLost, showState } from "./banner.js";
import { fill, swatch } from "./dom.js";
import { current, draw, navigate, reload, start } from "./router.js";
import * as aim from "./views/aim.js";
import * as build from "./views/build.js";
import * as builds from "./views/builds.js";
import * as incident from "./views/incident.js";
import * as incidents from "./views/incidents.js";
import * as notices from "./views/notices.js";
import * as unwatched from "./views/unwatched.js";
import * as watch from "./views/watch.js";
import { zoneName } from "./words.js";

const LOST_MS = 3000;
const NEWS_MS = 1000;
const STATES = { watching: "watching", idle: "idle", alarm: "alarm", blind: "blind or learning", down: "agent down" };

let heard, revision;
let reloaded = -Infinity;

const pictured = () => ["watch", "aim"].includes(current().view);

async function poll() {
  const soon = () => ({ signal: AbortSignal.timeout(LOST_MS) });
  agent.constants ??= await get("api/constants", {}, soon());
  const { live: before, trend, constants } = agent;
  const query = { since: trend.at(-1)?.tick, picture: pictured() ? null : 0, roi: aim.chosenRegion()?.join() };
  const live = await get("api/live", query, soon());
  heard = { time: Date.now(), at: performance.now() };
  const restarted = before && before.run !== live.run;
  const columns = restarted ? [] : [...trend, ...live.trend].slice(-constants.trend_s / constants.tick_s);
  Object.assign(agent, { live, trend: columns, lost: live.stalled });
  showState();
  if (Boolean(before?.aiming) !== live.aiming) navigate();
  draw();
  const news = `${live.run} ${live.revision}`;
  if (news !== (revision ??= news) && heard.at > reloaded + NEWS_MS) {
    [revision, reloaded] = [news, heard.at];
    reload();
  }
}

for (const note of document.querySelectorAll(".zone")) {
  note.textContent = `Times in ${zoneName()}`;
}
for (const key of document.querySelectorAll(".strip-key")) {
  fill(key, Object.entries(STATES).map(([state, name]) => swatch(state, name)));
}
start({ watch, aim, incidents, incident, builds, build, unwatched, notices });
for (;;) {
  try {
    await poll();
  } catch (error) {
    console.warn(error);
    if (!heard || performance.now() - heard.at >= LOST_MS) {
      agent.lost = true;
      showLost(heard?.time, error.status === 401);
      draw();
    }
  }
  await new Promise((resume) => setTimeout(resume, document.hidden ? 1000 : pictured() ? 200 : 400));
}
