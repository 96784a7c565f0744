// Asks for the cells a few times a second, and redraws those that changed. All text goes in as text.

const POLL_MS = 300;
const PATIENCE_MS = 3000;
// The cards keep their places and sizes for this long after a finger or the mouse was last on them.
const STILL_MS = 4000;
const WORDS = { hold: "on hold", test: "test alarm" };
const STALE = ["silent", "stopped", "unknown"];

const byId = (id) => document.getElementById(id);
const isLoopback = (host) => /^(localhost|127\.[\d.]+|\[::1\])$/.test(host);
const cards = new Map();
let touched = -Infinity;
let view = { problem: null, order: [], cells: [] };

function when(time) {
  const date = new Date(time);
  if (isNaN(date)) return "";
  const today = date.toDateString() === new Date().toDateString();
  return today ? date.toLocaleTimeString() : date.toLocaleString();
}

function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// A loopback address would lead a viewer on another machine to that machine's own cell.
function reachable(page) {
  try {
    return !isLoopback(new URL(page).hostname) || isLoopback(location.hostname);
  } catch {
    return false;
  }
}

function fill(card, cell) {
  const joined = (...parts) => parts.filter(Boolean).join(" · ");
  const last = STALE.includes(cell.condition) ? "Last known: " : "";
  const work = joined(cell.build, cell.layer !== null && `layer ${cell.layer}`, cell.recipe);
  const texts = {
    a: cell.name,
    ".condition": joined(WORDS[cell.condition] ?? cell.condition, cell.shadow && "shadow"),
    ".reason": (cell.reason ?? "") + (cell.silent_s === null ? "" : ` Last heard ${duration(cell.silent_s)} ago.`),
    ".alarm": cell.alarm ? last + joined(cell.alarm.cause, when(cell.alarm.time)) : "",
    ".work": work && last + work,
    ".bundle": cell.bundle_id ? `${cell.self_taught ? "self-taught " : ""}bundle ${cell.bundle_id}` : "",
    ".problems": cell.problems.join("\n"),
    ".notices": cell.notices.map((notice) => joined(notice.text, when(notice.time))).join("\n"),
    ".no-link": reachable(cell.page) ? "" : cell.page ? "Its page opens only on its own PC." : "No page is known.",
  };
  for (const [selector, text] of Object.entries(texts)) card.querySelector(selector).textContent = text;
  card.dataset.condition = cell.condition;
  const link = card.querySelector("a");
  if (reachable(cell.page)) link.href = cell.page;
  else link.removeAttribute("href");
}

function drawCells() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matches = (cell) =>
    [cell.name, cell.build, cell.recipe, cell.bundle_id].some((text) => text?.toLowerCase().includes(wanted));
  const shown = new Map(view.cells.filter(matches).map((cell) => [cell.name, cell]));
  const still = performance.now() < touched + STILL_MS || byId("cells").matches(":active");
  const heights = [...cards.values()].map(({ card }) => (still ? `${card.getBoundingClientRect().height}px` : ""));
  [...cards.values()].forEach(({ card }, at) => (card.style.height = heights[at]));
  for (const [name, { card }] of cards) {
    if (!shown.has(name) && !still) {
      card.remove();
      cards.delete(name);
    }
  }
  let next = byId("cells").firstElementChild;
  for (const [name, cell] of shown) {
    if (!cards.has(name)) cards.set(name, { card: byId("cell").content.firstElementChild.cloneNode(true) });
    const known = cards.get(name);
    const json = JSON.stringify(cell);
    if (known.json !== json) fill(known.card, cell);
    known.json = json;
    if (still) known.card.isConnected || byId("cells").append(known.card);
    else if (known.card === next) next = next.nextElementSibling;
    else byId("cells").insertBefore(known.card, next);
  }
  byId("empty").hidden = shown.size > 0 || Boolean(view.problem);
}

function drawCounts() {
  const chips = view.order.flatMap((condition) => {
    const count = view.cells.filter((cell) => cell.condition === condition).length;
    const chip = document.createElement("span");
    chip.dataset.condition = condition;
    chip.textContent = `${count} ${WORDS[condition] ?? condition}`;
    return count ? [chip] : [];
  });
  const words = chips.map((chip) => chip.textContent);
  if (words.join("") !== byId("counts").textContent) byId("counts").replaceChildren(...chips);
  document.title = ["Fleet", ...words.slice(0, 2)].join(" · ");
}

function draw() {
  const problem = byId("problem");
  if (problem.textContent !== (view.problem ?? "")) problem.textContent = view.problem ?? "";
  problem.hidden = !view.problem;
  drawCounts();
  drawCells();
}

async function poll() {
  try {
    const answer = await fetch("api/cells", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok) throw new Error(answer.statusText);
    view = await answer.json();
  } catch {
    view.problem = "This page has lost its server, so no cell's state is known.";
    view.cells = view.cells.map((cell) => ({ ...cell, condition: "unknown", reason: null, silent_s: null }));
  }
  setTimeout(poll, POLL_MS);
  draw();
}

for (const type of ["pointerdown", "pointermove", "pointerup", "touchmove"]) {
  byId("cells").addEventListener(type, () => (touched = performance.now()), { passive: true });
}
byId("filter").addEventListener("input", () => {
  touched = -Infinity;
  drawCells();
});
poll();
