// Numbers and times as people read them.

export const none = "–";

let skew = 0;

/** Ages go by ingest's clock, since the browser's may be wrong. */
export const setClock = (now) => (skew = now - Date.now());

export const count = (n) => n.toLocaleString("en");
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const rate = (n) => (n ? n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 }) : none);

/** Never rounds a share to all or nothing. */
export function percent(share) {
  if (share === null || share === undefined) return none;
  if (share === 0 || share === 1) return `${share * 100}%`;
  if (share < 0.0005) return "<0.1%";
  return `${Math.min(share * 100, 99.9).toFixed(1)}%`;
}

export const latency = (ms) => (ms ? duration(ms) : none);

export function duration(ms) {
  if (ms < 10) return `${+Math.max(ms, 0).toFixed(ms < 1 ? 2 : 1)} ms`;
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 10_000) return `${+(ms / 1000).toFixed(1)} s`;
  return span(ms);
}

function span(ms) {
  const units = [["d", 86_400_000], ["h", 3_600_000], ["min", 60_000]];
  const [unit, size] = units.find(([, size]) => ms >= 2 * size) ?? ["s", 1000];
  return `${Math.floor(ms / size)} ${unit}`;
}

export function ago(time) {
  const age = Date.now() + skew - time;
  return age < 2000 ? "just now" : `${span(age)} ago`;
}

const clockFormat = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
export const clock = (time) => new Date(time).toLocaleTimeString("en", clockFormat);
export const preciseClock = (time) => new Date(time).toLocaleTimeString("en", { ...clockFormat, fractionalSecondDigits: 3 });
export const dateAndTime = (time) => new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "long" });

/** Quotes a word of a command that the reader may paste into a shell. */
export const shellWord = (text) => (/^[\w.:/@+-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`);
