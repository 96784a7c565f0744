// Numbers, times and causes as an operator reads them.

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 100 || size === 0 ? value.toFixed(0) : value.toPrecision(3);
}

export const count = (many, thing) => `${many.toLocaleString("en")} ${thing}${many === 1 ? "" : "s"}`;

export const percent = (share) => (share > 0.999 ? "over 99.9%" : `${(100 * share).toFixed(1)}%`);

export function signedPercent(share) {
  const rounded = Math.round(100 * share);
  return `${["−", "", "+"][Math.sign(rounded) + 1]}${Math.abs(rounded)}%`;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// The server quotes settings as the command line does.
export const plain = (text) => text.replaceAll("`", "").trim();

export function duration(seconds) {
  if (seconds < 59.5) return `${+Math.max(0, seconds).toFixed(seconds < 0.1 ? 2 : seconds < 10 ? 1 : 0)} s`;
  const whole = Math.round(seconds);
  const [large, unit, small, smallUnit] =
    whole < 3600 ? [whole / 60, "min", whole % 60, "s"] : [whole / 3600, "h", Math.floor((whole % 3600) / 60), "min"];
  return `${Math.floor(large)} ${unit}${small ? ` ${small} ${smallUnit}` : ""}`;
}

const format = (options) => new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
const MINUTE = format({ hour: "2-digit", minute: "2-digit" });
const SECOND = format({ hour: "2-digit", minute: "2-digit", second: "2-digit" });
const DAY = format({ day: "numeric", month: "short" });
const YEAR = format({ day: "numeric", month: "short", year: "numeric" });
const ZONE = format({ timeZoneName: "short" });

export const zone = (time) => ZONE.formatToParts(new Date(time)).find(({ type }) => type === "timeZoneName").value;
// A zone is named by its place, which holds all year. Names such as Etc/GMT+1 have the sign reversed, and would mislead.
export const zoneName = () => ZONE.resolvedOptions().timeZone.replace(/^Etc\/.*/, zone(Date.now())).replaceAll("_", " ");
export const minute = (time) => MINUTE.format(new Date(time));
export const day = (time) => (new Date(time).getFullYear() === new Date().getFullYear() ? DAY : YEAR).format(new Date(time));

// The time of day, with the date unless it is that of `beside`.
export function clock(time, beside = Date.now()) {
  const hour = SECOND.format(new Date(time));
  return new Date(time).toDateString() === new Date(beside).toDateString() ? hour : `${day(time)} ${hour}`;
}

export const zoned = (time) => `${clock(time)} ${zone(time)}`;

// A detector's cause ends with how long the change had lasted when the alarm was raised. Later that would
// read as the alarm's own length, so it is told apart.
const TOOK = / for ([\d.]+(?:e[+-]?\d+)? s)(?=;|$)/;
export const took = ({ kind, cause }) => (kind === "process" && cause.match(TOOK)?.[1]) || null;

export function cause({ kind, cause: text }) {
  if (kind !== "process") return sentence(text);
  return sentence(text.replace(TOOK, "").replace(/(\d) (brighter|darker)/, "$1 counts $2"));
}

// A sentence on an incident's deviation in the machine's terms; null if it has none, or if its cause says it already.
// The cause keeps the first estimate, and the deviation is refined.
export function deviation({ deviation: found, cause: text }) {
  const name = { power: "laser power", speed: "travel speed", focus: "beam width" }[found?.quantity];
  const size = name && found.share != null && signedPercent(found.share);
  if (/looks like/i.test(text)) {
    return size && !text.includes(` ${size.replace(/^\D/, "")}`) ? `The latest estimate is ${name} ${size}.` : null;
  }
  if (found?.quantity === "local") return "Looks like a change in one part of the pool.";
  return name ? `Looks like ${size ? `${name} ${size}` : `a change of ${name}`}.` : null;
}

const ONSETS = { sudden: "It began suddenly.", gradual: "It began gradually.", from_start: "It was there from the start." };
export const onset = (incident) => ONSETS[incident.onset] ?? null;

export function place(position) {
  const known = (position ?? []).flatMap((value, axis) => (value == null ? [] : `${"xyz"[axis]} ${value.toFixed(1)}`));
  return known.length ? `${known.join(", ")} mm` : null;
}

export const unitOf = (unit) => unit || "counts";
