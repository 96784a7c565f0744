// Which view the address asks for: #view, #view/id, and ?key=value after either.
//
// A view may have `enter(route)`, called when its address is new; `load(route)`, which fetches and returns a function
// that shows the result, and is repeated every `every` ms; and `draw()`, called with each live status and new size.

import { address, agent, Refusal } from "./agent.js";
import { $, say } from "./dom.js";

const TABS = { incident: "incidents", build: "builds" };
const LOAD_SHARE = 0.1;

let views, route, timer;
let turn = 0;
let moved = false;
let failure = null;
// By view, the address whose answer it holds.
const loaded = new Map();
// By view, the address that it last showed and where the viewer was in it.
const left = new Map();

export const href = (view, id, query) => address(id == null ? `#${view}` : `#${view}/${encodeURIComponent(id)}`, query);
export const current = () => route;

function parse() {
  const [, name, id, query] = location.hash.match(/^#?([^/?]*)\/?([^?]*)\??(.*)$/s);
  const view = agent.live?.aiming ? "aim" : Object.hasOwn(views, name) ? name : "watch";
  let decoded = id;
  try {
    decoded = decodeURIComponent(id);
  } catch {
    // A stray % stands for itself.
  }
  return { view, id: decoded, query: Object.fromEntries(new URLSearchParams(query)), hash: location.hash };
}

// Changes the address without adding a step for Back, and without entering the view again.
export function amend(changes) {
  history.replaceState(null, "", href(route.view, route.id || null, { ...route.query, ...changes }));
  const held = loaded.get(route.view) === route.hash;
  route = parse();
  if (held) loaded.set(route.view, route.hash);
}

export function navigate() {
  if (route) left.set(route.view, { hash: route.hash, top: scrollY, focus: document.activeElement });
  const sameView = route?.view === parse().view;
  route = parse();
  document.body.dataset.view = route.view;
  for (const part of document.querySelectorAll("[data-shows]")) {
    part.hidden = !part.dataset.shows.split(" ").includes(route.view);
  }
  for (const tab of $("views").children) {
    tab.ariaCurrent = tab.hash === `#${TABS[route.view] ?? route.view}` ? "page" : null;
  }
  failure = null;
  const before = left.get(route.view);
  const back = !sameView && before?.hash === route.hash;
  if (!back) views[route.view].enter?.(route);
  scrollTo(0, back ? before.top : 0);
  if (back && before.focus.closest("main")) before.focus.focus({ preventScroll: true });
  draw();
  reload();
}

// What a view holds for another address, or nothing at all, must not pass for the answer. The live view has its own.
function showProblem() {
  const { view, hash } = route;
  const unknown = view !== "watch" && views[view].load && loaded.get(view) !== hash && (agent.lost || failure !== null);
  document.querySelector(`main[data-shows~="${view}"]`).classList.toggle("unloaded", Boolean(unknown));
  say("problem", failure || (unknown && "Not known: this could not be loaded from the agent."));
}

export function draw() {
  showProblem();
  try {
    if (agent.live) views[route.view].draw?.();
  } catch (error) {
    reportError(error); // A view that fails must not stop the banner.
  }
}

export async function reload() {
  const mine = ++turn;
  const { load, every } = views[route.view];
  clearTimeout(timer);
  if (!load) return;
  const began = performance.now();
  try {
    const show = await load(route);
    if (mine !== turn) return;
    failure = null;
    loaded.set(route.view, route.hash);
    showProblem();
    show();
    draw();
  } catch (error) {
    if (mine !== turn) return;
    failure = error instanceof Refusal ? error.message : ""; // The banner tells of an agent that is gone.
    showProblem();
    if (error.name === "TimeoutError" || /fetch|load failed|network/i.test(error.message)) console.warn(error);
    else if (!failure) reportError(error);
  }
  const again = () => (document.hidden ? (timer = setTimeout(again, 500)) : reload());
  timer = setTimeout(again, Math.max(every, (performance.now() - began) / LOAD_SHARE));
}

export function start(given) {
  views = given;
  history.scrollRestoration = "manual";
  onhashchange = () => {
    moved = true;
    navigate();
  };
  onresize = draw;
  for (const button of document.querySelectorAll(".back")) {
    button.onclick = () => (moved ? history.back() : (location.hash = button.dataset.else));
  }
  navigate();
}
