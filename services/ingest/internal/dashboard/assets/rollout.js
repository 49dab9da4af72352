// A rollout's steps, and its new nodes beside the old.

import { h } from "./dom.js";
import { count, duration, latency, none, percent, rate, shellWord } from "./format.js";
import { linkTo } from "./place.js";
import { latencyAxis, plot, shareAxis } from "./plot.js";
import { card, command, pill, table } from "./widgets.js";

/** Marks a service whose rollout is at this percent, if it has one. */
export const rolloutPill = (at) => at > 0 && pill("busy", `Rollout at ${at}%`, "New upstreams are being compared with the old");

export const sideClass = (isNew) => (isNew ? "side-new" : "side-old");

const stepStates = {
  pending: [null, "Pending"],
  watching: ["busy", "Watching"],
  passed: ["good", "Passed"],
  unjudged: ["warn", "Not judged", "It had too few calls to judge, and the rollout went on"],
  failed: ["bad", "Failed"],
  skipped: [null, "Skipped", "The request was promoted, canceled or failed first"],
};

const stateOf = (step) => stepStates[step.state] ?? [null, step.state];

/** Says whether a response's rollout has steps left, which a promotion would skip. */
export const hasStepsLeft = ({ loadBalancerState, rollout = [] }) =>
  loadBalancerState === "WAITING" && rollout.some((step) => step.state === "pending" || step.state === "watching");

/** A bar for each step, which fills while the step is watched. */
function progress(steps, { now, stepTime }) {
  return h("ol.steps", null, steps.map((step) => {
    const [tone, label, title] = stateOf(step);
    const watched = step.state === "watching" && Math.max(now - Date.parse(step.began), 0);
    const filled = watched === false ? Number(Boolean(step.began)) : Math.min(watched / stepTime, 1);
    return h("li", { class: tone, title, "aria-current": watched !== false && "step" },
      h("span.progress", null, h("span", { style: `width: ${100 * filled}%` })),
      h("strong", null, `${step.percent}%`), " ",
      h("span.faint", null, watched === false ? label : `${label}, ${Math.floor(watched / 1000)} s of ${duration(stepTime)}`));
  }));
}

const sideName = (isNew) => [h("span.swatch", { class: sideClass(isNew) }), isNew ? "New" : "Old"];

/** Two rows for each step that has begun, so that each figure of the new side is above that of the old. */
function figures(steps) {
  const rows = steps.flatMap((step, i) => (step.began ? [true, false].map((isNew) => ({ step, i, isNew, ...(isNew ? step.new : step.old) })) : []));
  const columns = [
    { title: "Step", class: "label", cell: ({ step, i, isNew }) => isNew && [h("strong", null, `${step.percent}%`), h("span.faint.slight", null, ` ${i + 1} of ${steps.length}`)] },
    { title: "Side", class: "label", cell: (row) => sideName(row.isNew) },
    { title: "Calls", class: "number", cell: (row) => count(row.calls) },
    { title: "Failed", class: "number slight", cell: (row) => count(row.failures) },
    { title: "Failure rate", class: "number", cell: (row) => (row.calls ? percent(row.failures / row.calls) : none) },
    { title: "Latency", class: "number", cell: (row) => latency(row.latencyMs) },
    { title: "Verdict", class: "verdict slight", cell: ({ step, isNew }) => isNew && pill(...stateOf(step)) },
  ];
  return rows.length > 0 && table(columns, rows, ({ i, isNew }) => ({ key: `${i} ${isNew}`, class: !isNew && "continued" }));
}

/** Every step of a request's rollout, if it has one. */
export function rolloutOfRequest(request) {
  const steps = request.response.rollout;
  return steps && card("Rollout", null, progress(steps, request), figures(steps));
}

/** A service's rollout, given its view and that of the request. Without a worker, only the stored steps are known. */
export function rolloutOfService({ rollout, now }, request) {
  const id = rollout.request;
  const action = (label, verb) => h("div", null, h("span.faint", null, label), command(`ballast ${verb} ${shellWord(id)}`));
  return [
    card("Rollout", h("a.name", { href: linkTo("request", { id }) }, id),
      progress(request.response.rollout ?? rollout.steps, request),
      h("div.actions", null, action("To skip the rest", "promote"), action("To undo", "cancel"))),
    rollout.times.length > 0 && sidePlots(rollout, now),
  ];
}

function sidePlots(rollout, now) {
  const of = (figure) => ({
    now, times: rollout.times, subject: "side",
    lines: [{ name: "Old", class: sideClass(false), values: rollout.old[figure] }, { name: "New", class: sideClass(true), values: rollout.new[figure] }],
    note: [true, false].map((isNew) => h("span.legend", null, sideName(isNew))),
  });
  return h("section.plots.sides", { key: "sides" },
    plot({ ...of("calls"), title: "Calls a second", format: (n) => (n ? rate(n) : "0"), tick: count, ply: 1 }),
    plot({ ...of("failure"), ...shareAxis, title: "Failure rate", ply: 1.6 }),
    plot({ ...of("latency"), ...latencyAxis, title: "Mean latency" }));
}
