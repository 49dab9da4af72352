// A plot of one figure over the last minutes, with a line for each node, or for each side of a rollout.

import { h, redraw } from "./dom.js";
import { clock, duration, latency, percent } from "./format.js";

// The drawing is stretched to its box, so nothing needs measuring.
const width = 1000, height = 100;
const minute = 60_000, longestSpan = 5 * minute;
// A node with few calls has no figures in many samples, and its line would fall apart.
const longestBridge = 15_000;

export const shareAxis = { format: percent, tick: (value) => `${+(value * 100).toPrecision(3)}%`, ceiling: 1 };
export const latencyAxis = { format: latency, tick: (ms) => (ms ? duration(ms) : "0") };

/** The moment that the reader points at, and in which plot. All plots mark it. */
let cursor = null;

function point(title, time) {
  cursor = time === undefined ? null : { title, time };
  redraw();
}

/** Returns the least round number that is no less than value, and whose half is round too. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value * 0.9999);
}

/**
 * Each line is of one subject, and has a name, a class and a value or null for each of the times. The axis ends at
 * ceiling or below. format writes a value, and tick a mark on the axis. guide draws a dashed level.
 * Lines that are often equal are drawn ply apart, in hundredths of the height, so that none hides another.
 */
export function plot({ title, note, now, times, lines, format, tick, ceiling = Infinity, guide, ply = 0, subject = "node" }) {
  const span = Math.min(Math.ceil((now - times[0]) / minute) * minute || minute, longestSpan);
  const highest = Math.max(guide ?? 0, ...lines.flatMap((line) => line.values));
  const top = Math.min(highest > 0 ? roundUp(highest * 1.05) : 1, ceiling);
  const x = (time) => +(width * (1 - (now - time) / span)).toFixed(1);
  const y = (value) => +(height * (1 - value / top)).toFixed(1);
  const level = (kind, value) => h(`line.${kind}`, { x1: 0, x2: width, y1: y(value), y2: y(value) });
  const shift = (i) => `translate(0 ${(i - (lines.length - 1) / 2) * ply * Math.min(1, 4 / lines.length)})`;
  const marked = cursor ? times.indexOf(cursor.time) : -1;

  const onpointermove = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const time = now - span * (1 - (event.clientX - box.left) / box.width);
    const nearest = times.reduce((a, b) => (Math.abs(a - time) <= Math.abs(b - time) ? a : b));
    if (nearest !== cursor?.time) point(title, nearest);
  };
  const onkeydown = (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by) point(title, marked < 0 ? times.at(-1) : (times[marked + by] ?? times[marked]));
  };
  const leave = () => point(title);

  return h("figure.plot", { key: title, "data-plot": title },
    h("figcaption", null, h("h2", null, title), h("span", null, note)),
    h("div.y-axis", { "aria-hidden": "true" }, [top, top / 2, 0].map((value) => h("span", null, tick(value)))),
    h("div.canvas", {
      tabindex: 0, role: "group", "aria-label": `${title} of each ${subject}. The left and right arrows read out its values.`,
      onpointermove, onkeydown, onpointerleave: leave, onblur: leave,
    },
      h("svg", { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", "aria-hidden": "true" },
        [0, top / 2, top].map((value) => level("grid", value)),
        guide && level("guide", guide),
        lines.map((line, i) =>
          h("path.series", { key: line.name, class: line.class, "data-node": line.name, transform: shift(i), d: trace(times, line.values, x, y) })),
        marked >= 0 && h("line.cursor", { key: "cursor", x1: x(cursor.time), x2: x(cursor.time), y1: 0, y2: height })),
      marked >= 0 && cursor.title === title && readout(lines, marked, format, x(cursor.time) / width)),
    h("div.x-axis", { "aria-hidden": "true" }, timeMarks(span).map((mark) => h("span", null, mark))));
}

/** Each run starts with a step of no length, so that a value on its own shows as a dot. */
function trace(times, values, x, y) {
  let last = -1;
  return values.map((value, i) => {
    if (value === null || x(times[i]) < 0) return "";
    const joined = last >= 0 && (last === i - 1 || times[i] - times[last] < longestBridge);
    last = i;
    return `${joined ? "L" : "M"}${x(times[i])} ${y(value)}${joined ? "" : "h0"}`;
  }).join("");
}

function timeMarks(span) {
  const [step, unit, size] = span > minute ? [minute, "min", minute] : [15_000, "s", 1000];
  return Array.from({ length: span / step + 1 }, (_, i) => (i * step === span ? "now" : `−${(span - i * step) / size} ${unit}`));
}

function readout(lines, index, format, across) {
  const style = across > 0.5 ? `right: ${(1 - across) * 100}%` : `left: ${across * 100}%`;
  return h("div.readout", { style, role: "status" },
    h("strong", null, clock(cursor.time)),
    lines.filter((line) => line.values[index] !== null).map((line) =>
      h("div", null, h("span.swatch", { class: line.class }), h("span.name", null, line.name), h("b", null, format(line.values[index])))));
}
