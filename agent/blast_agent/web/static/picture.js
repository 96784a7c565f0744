// The live picture and its overlays.

import { agent } from "./agent.js";
import { colour, decode, fitted, outline, paint, surface } from "./canvas.js";
import { $, write } from "./dom.js";
import { number, unitOf } from "./words.js";

const CLIPPED_RGB = [0, 229, 255];
const OUTLINE_SIGMAS = 4;

const frame = document.createElement("canvas");

// Dims what is outside `roi`. While aiming, saturated pixels are marked. Returns where the picture lies, if any.
export function showPicture(roi, aiming) {
  const { live, constants } = agent;
  const { picture } = live;
  if (picture === undefined) return null; // It was not asked for, and comes with the next answer.
  $("no-picture").hidden = Boolean(picture);
  write("low", picture ? number(picture.low) : "");
  write("high", picture ? `${number(picture.high)} ${unitOf(live.unit)}` : "");
  paint($("ramp"), [...Array(256).keys()], 256, 1, constants.thermal);
  if (!picture) {
    surface("picture");
    return null;
  }

  const placed = fitted("picture", picture.shape);
  const { pen, whole } = placed;
  const palette = aiming ? [...constants.thermal.slice(0, -1), CLIPPED_RGB] : constants.thermal;
  pen.imageSmoothingEnabled = !aiming || placed.zoom < 1;
  pen.drawImage(paint(frame, decode(picture), picture.width, picture.height, palette), ...whole);

  const [x, y, w, h] = roi ? placed.box(roi) : whole;
  pen.fillStyle = "#000a";
  pen.beginPath();
  pen.rect(...whole);
  pen.rect(x, y, w, h);
  pen.fill("evenodd");
  if (!aiming && live.change && $("overlay").checked) outlineChange(pen, live.change, [x, y, w, h]);
  pen.setLineDash([5, 4]);
  pen.lineWidth = 1;
  pen.strokeStyle = colour(aiming ? "text" : "muted");
  pen.strokeRect(x + 0.5, y + 0.5, w - 1, h - 1);
  pen.setLineDash([]);
  return placed;
}

// Outlines rather than a wash of colour, which would hide the temperatures under it.
function outlineChange(pen, change, [left, top, width, height]) {
  const levels = decode(change);
  const [dx, dy] = [width / change.width, height / change.height];
  for (const [sign, name] of [[-1, "below"], [1, "above"]]) {
    const inside = (x, y) =>
      x >= 0 && x < change.width && y >= 0 && y < change.height &&
      sign * (levels[y * change.width + x] / 127.5 - 1) * agent.constants.change_sigmas >= OUTLINE_SIGMAS;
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
    outline(pen, name);
    pen.lineCap = "butt";
  }
}
