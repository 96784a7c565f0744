// What all drawings share: a sharp canvas, the style sheet's colours, axes, and pictures made of levels.

import { $ } from "./dom.js";

const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`));
  return colours.get(name);
}

// Edges between the screen's own pixels would show as seams.
export const snap = (position) => Math.round(position * devicePixelRatio) / devicePixelRatio;

// A cleared canvas, to be drawn on in CSS pixels.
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

export function label(pen, text, x, y, align) {
  Object.assign(pen, { fillStyle: colour("muted"), textAlign: align }).fillText(text, x, y);
}

// The lowest and highest of the known values, or null.
export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : null;
}

// The same range with a margin, and at least `least` wide.
export function widened([low, high], least, margin = 0.06) {
  const reach = (Math.max(high - low, least) || 1) * (0.5 + margin);
  return [(low + high) / 2 - reach, (low + high) / 2 + reach];
}

// Up to about `most` round values in a range.
export function ticks([low, high], most, whole = false) {
  const rough = Math.max((high - low) / Math.max(1, most), whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length: length > 0 ? length : 0 }, (_, index) => +((first + index) * step).toPrecision(10));
}

const [LEFT, BOTTOM] = [44, 20];
export const plotSize = (id) => [$(id).clientWidth - LEFT, $(id).clientHeight - BOTTOM];

// A canvas with a grid and numbered axes, and the functions that place a value on it. `xText` null numbers no x.
export function plot(id, across, up, { wholeX, wholeY, xText = String, yText = String } = {}) {
  const { pen, width, height } = surface(id);
  const bottom = height - BOTTOM;
  const x = (value) => LEFT + ((value - across[0]) / (across[1] - across[0])) * (width - LEFT);
  const y = (value) => bottom * (1 - (value - up[0]) / (up[1] - up[0]));
  const rule = (...box) => Object.assign(pen, { fillStyle: colour("grid") }).fillRect(...box);
  Object.assign(pen, { fillStyle: colour("well") }).fillRect(LEFT, 0, width - LEFT, bottom);
  for (const value of ticks(up, Math.max(3, bottom / 36), wholeY)) {
    rule(LEFT, snap(y(value)), width - LEFT, 1);
    label(pen, yText(value), LEFT - 6, Math.min(bottom - 4, Math.max(7, y(value))), "right");
  }
  for (const value of xText ? ticks(across, width / 70, wholeX) : []) {
    rule(snap(x(value)), 0, 1, bottom);
    label(pen, xText(value), x(value), bottom + BOTTOM / 2 + 2, x(value) > width - 14 ? "right" : "center");
  }
  return { pen, x, y, left: LEFT, width, bottom, baseline: bottom + BOTTOM / 2 + 2 };
}

// A line through [x, y] points on the canvas, broken where one is null.
export function trace(pen, points, name, lineWidth = 1.5) {
  Object.assign(pen, { lineWidth, lineCap: "round", lineJoin: "round", strokeStyle: colour(name) });
  pen.beginPath();
  points.forEach((point, index) => {
    if (!point) return;
    if (!points[index - 1]) pen.moveTo(point[0] - 0.01, point[1]);
    pen.lineTo(...point);
  });
  pen.stroke();
}

export function decode({ levels }) {
  const text = atob(levels);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

// Paints levels on a canvas of their own size. `palette` has [red, green, blue] for each level.
export function paint(canvas, levels, width, height, palette) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const words = new Uint32Array(Uint8Array.from(palette.flatMap((rgb) => [...rgb, 255])).buffer);
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < levels.length; at++) pixels[at] = words[levels[at]];
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// A frame of the source, as large as fits. `box` turns x, y, width, height in its pixels into the canvas's.
export function fitted(id, [rows, columns]) {
  const { pen, width, height } = surface(id);
  const zoom = Math.min(width / columns, height / rows);
  const [left, top] = [(width - columns * zoom) / 2, (height - rows * zoom) / 2];
  const box = ([x, y, w, h]) => [left + x * zoom, top + y * zoom, w * zoom, h * zoom];
  return { pen, zoom, left, top, box, whole: box([0, 0, columns, rows]) };
}

// Strokes the path over a dark edge, so that it shows on any picture.
export function outline(pen, name, lineWidth = 1.5) {
  Object.assign(pen, { lineWidth: lineWidth + 2, strokeStyle: "#000a" }).stroke();
  Object.assign(pen, { lineWidth, strokeStyle: colour(name) }).stroke();
}
