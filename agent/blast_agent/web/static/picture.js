// The live picture, its overlays, and the rectangle of the aiming view.

import { $, colour, number, surface, write } from "./dom.js";

const CLIPPED = 255;
const CLIPPED_RGB = [0, 229, 255];
const OUTLINE_SIGMAS = 4;

let constants, live, placed, anchor, dragged;

const aiming = () => document.body.dataset.view === "aim";
const decode = (plane) => Uint8Array.from(atob(plane.levels), (character) => character.charCodeAt(0));

function paint(canvas, levels, width, height, rgb) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  image.data.fill(255);
  levels.forEach((level, index) => image.data.set(rgb(level), 4 * index));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function startPicture(given) {
  constants = given;
  paint($("ramp"), [...Array(255).keys()], 255, 1, (level) => constants.thermal[level]);
  $("picture").onpointerdown = (event) => {
    if (!aiming() || !placed) return;
    $("picture").setPointerCapture(event.pointerId);
    anchor = sourcePoint(event);
  };
  $("picture").onpointermove = (event) => {
    if (!anchor || !live.picture) return;
    const [x, y] = sourcePoint(event);
    const size = [Math.abs(x - anchor[0]), Math.abs(y - anchor[1])];
    if (size.includes(0)) return;
    dragged = [Math.min(x, anchor[0]), Math.min(y, anchor[1]), ...size];
    showPicture(live);
  };
  $("picture").onpointerup = $("picture").onpointercancel = () => (anchor = null);
}

function sourcePoint({ offsetX, offsetY }) {
  const within = (value, most) => Math.min(most, Math.max(0, Math.round(value / placed.zoom)));
  return [within(offsetX - placed.left, placed.columns), within(offsetY - placed.top, placed.rows)];
}

export function showPicture(given) {
  live = given;
  const { picture } = live;
  const { pen, width, height } = surface("picture");
  $("no-picture").hidden = Boolean(picture);
  write("low", picture ? `${number(picture.low)} ${live.unit}` : "");
  write("high", picture ? `${number(picture.high)} ${live.unit}` : "");
  if (!picture) return;

  const [rows, columns] = picture.shape;
  const zoom = Math.min(width / columns, height / rows);
  placed = { rows, columns, zoom, left: (width - columns * zoom) / 2, top: (height - rows * zoom) / 2 };
  const onScreen = ([x, y, w, h]) => [placed.left + x * zoom, placed.top + y * zoom, w * zoom, h * zoom];
  const whole = [0, 0, columns, rows];
  const mark = aiming();
  const rgb = (level) => (mark && level === CLIPPED ? CLIPPED_RGB : constants.thermal[level]);
  const frame = paint(document.createElement("canvas"), decode(picture), picture.width, picture.height, rgb);
  pen.imageSmoothingEnabled = !mark || zoom < 1;
  pen.drawImage(frame, ...onScreen(whole));

  const roi = (mark && dragged) || live.roi || whole;
  const [x, y, w, h] = onScreen(roi);
  pen.fillStyle = "#000a";
  pen.beginPath();
  pen.rect(...onScreen(whole));
  pen.rect(x, y, w, h);
  pen.fill("evenodd");
  if (!mark && live.change && $("overlay").checked) outlineChange(pen, live.change, [x, y, w, h]);
  pen.setLineDash([5, 4]);
  pen.lineWidth = 1;
  pen.strokeStyle = colour(mark ? "text" : "muted");
  pen.strokeRect(x + 0.5, y + 0.5, w - 1, h - 1);
  write("roi-setting", `roi: [${roi.join(", ")}]`);
  write("roi-flag", `--roi ${roi.join(",")}`);
}

// Outlines rather than a wash of colour, which would hide the temperatures under it.
function outlineChange(pen, change, [left, top, width, height]) {
  const levels = decode(change);
  const [dx, dy] = [width / change.width, height / change.height];
  for (const [sign, name] of [[-1, "below"], [1, "above"]]) {
    const inside = (x, y) =>
      x >= 0 && x < change.width && y >= 0 && y < change.height &&
      sign * (levels[y * change.width + x] / 127.5 - 1) * constants.change_sigmas >= OUTLINE_SIGMAS;
    pen.beginPath();
    for (let y = 0; y <= change.height; y++) {
      for (let x = 0; x <= change.width; x++) {
        for (const [across, down] of [[1, 0], [0, 1]]) {
          if (inside(x, y) === inside(x - down, y - across)) continue;
          pen.moveTo(left + x * dx, top + y * dy);
          pen.lineTo(left + (x + across) * dx, top + (y + down) * dy);
        }
      }
    }
    pen.lineCap = "square";
    for (const [lineWidth, strokeStyle] of [[3.5, "#000a"], [1.5, colour(name)]]) {
      Object.assign(pen, { lineWidth, strokeStyle }).stroke();
    }
    pen.lineCap = "butt";
  }
}
