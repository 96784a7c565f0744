// Small helpers. Text reaches the page only through textContent, so it is never read as markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

// Leaves unchanged text alone, so that a selection survives and a screen reader stays quiet.
export function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

const shown = new Map();

export function changed(key, content) {
  const now = JSON.stringify(content);
  if (shown.get(key) === now) return false;
  shown.set(key, now);
  return true;
}

// Fill a <dl> from [term, value, class] rows, leaving out those with no value.
export function list(id, rows) {
  if (!changed(id, rows)) return;
  const items = rows
    .filter(([, value]) => value != null)
    .map(([term, value, className]) => make("div", className, make("dt", "", term), make("dd", "", `${value}`)));
  $(id).replaceChildren(...items);
}

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

// A cleared canvas, sharp on any screen, to be drawn on in CSS pixels.
export function surface(id) {
  const canvas = $(id);
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = `12px ${getComputedStyle(canvas).fontFamily}`;
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 100 || size === 0 ? value.toFixed(0) : value.toPrecision(3);
}

export const percent = (share) => (share > 0.999 ? "over 99.9%" : `${(100 * share).toFixed(1)}%`);

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function duration(seconds) {
  if (seconds < 59.5) return `${+Math.max(0, seconds).toFixed(seconds < 10 ? 1 : 0)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function clock(time) {
  const date = new Date(time);
  const hour = date.toLocaleTimeString(undefined, { hourCycle: "h23", timeStyle: "medium" });
  if (date.toDateString() === new Date().toDateString()) return hour;
  return `${date.toLocaleDateString(undefined, { day: "numeric", month: "short" })} ${hour}`;
}
