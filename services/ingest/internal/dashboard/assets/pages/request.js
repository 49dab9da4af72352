// One request: how it ended, its rollout, its timeline, each agent's answer, and what it asked for.

import { h } from "../dom.js";
import { count, dateAndTime, duration, preciseClock, shellWord } from "../format.js";
import { linkTo } from "../place.js";
import { hasStepsLeft, rolloutOfRequest } from "../rollout.js";
import { card, command, facts, heading, moment, pill, serviceLink, table } from "../widgets.js";
import { describe, statePill } from "./requests.js";

export const section = "requests";
export const title = ({ id }) => id ?? "Request";
export const load = (get, { id }) => get("request", { id });

const isOver = (response) => !["WAITING", "CANCELING"].includes(response.loadBalancerState);

const phases = {
  PENDING: [null, "Queued"],
  SEND_APPLY_REQUESTS: ["busy", "Sent to the agents"],
  CHECK_APPLY_RESPONSES: ["busy", "Waiting for the agents"],
  COMPLETED: ["good", "Live"],
  INVALID_REQUEST_NOOP: ["bad", "Refused, with nothing changed"],
  FAILED_SEND_REVERT_REQUESTS: ["warn", "Failed, so an undo was sent"],
  FAILED_CHECK_REVERT_RESPONSES: ["warn", "Waiting for the undo"],
  FAILED_REVERTED: ["bad", "Failed, and undone everywhere"],
  FAILED_REVERT_FAILED: ["bad", "Failed, and not undone everywhere"],
  CANCELLED_SEND_REVERT_REQUESTS: ["warn", "Canceled, so an undo was sent"],
  CANCELLED_CHECK_REVERT_RESPONSES: ["warn", "Waiting for the undo"],
  CANCELLED: [null, "Canceled, and undone everywhere"],
  FAILED_CANCEL_FAILED: ["bad", "Canceled, and not undone everywhere"],
};

/** Health checks and rollouts have no phases of their own, so their entries in a timeline are known by their notes. */
const stages = [
  [/^Waiting for \[.*\] to pass GET /, "busy", "Health check"],
  [/^Starting rollout step /, "busy", "Rollout step"],
  [/^Rollout step \d+ of \d+ \S+ passed/, "good", "Step passed"],
  [/^Rollout step \d+ of \d+ \S+ was not judged/, "warn", "Step not judged"],
  [/^Promoted in step /, "busy", "Promoted"],
];

const labelOf = ({ internalState, note = "" }) => stages.find(([pattern]) => pattern.test(note))?.slice(1) ?? phases[internalState] ?? [null, internalState];

export function view(request, { id = "" }) {
  const head = heading(id, { under: "Requests", beside: request && statePill(request.response.loadBalancerState) });
  if (!request) return head;
  const { response } = request;
  return [
    head,
    outcome(response),
    healthCheck(request),
    rolloutOfRequest(request),
    h("div.pair", null, timeline(request), summary(request, id)),
    answers(response),
    request.text && h("details.card", null, h("summary", null, "The request as it was read"), h("pre", null, request.text)),
  ];
}

const withCommands = (text) => text.split(/`(ballast [^`]+)`/).map((part, i) => (i % 2 ? h("code", null, part) : part));

function outcome({ loadBalancerState: state, message, warnings = [] }) {
  // The message repeats the warnings, which are listed on their own here.
  const cut = warnings.length > 0 ? message.lastIndexOf(` Warning: ${warnings[0]}`) : -1;
  return h("div.card.outcome", { class: { SUCCESS: "good", FAILED: "bad", INVALID_REQUEST_NOOP: "bad", WAITING: "busy", CANCELING: "busy" }[state] },
    h("p.name.long", null, withCommands(cut < 0 ? message : message.slice(0, cut))),
    warnings.map((warning) => h("p", null, pill("warn", "Warning"), " ", h("span.name", null, warning))));
}

/** The message above it says how each upstream's last try ended. */
function healthCheck({ response: { waiting }, now }) {
  if (!waiting?.upstreams) return false;
  return card("Health check", `${duration(Date.parse(waiting.deadline) - now)} left`, facts(
    ["Yet to pass", waiting.upstreams.map((address) => h("div", null, h("code.name", null, address)))],
    waiting.agents && ["On agents", h("span.name", null, waiting.agents.join(", "))]));
}

function timeline({ response, now }) {
  const steps = (response.timeline ?? []).map((step) => ({ ...step, time: Date.parse(step.at) }));
  if (steps.length === 0) return false;
  const start = steps[0].time, end = isOver(response) ? steps.at(-1).time : Math.max(now, steps.at(-1).time);
  const across = (ms) => `${(100 * ms) / (end - start || 1)}%`;
  return card("Timeline", `${duration(end - start)} ${isOver(response) ? "in all" : "so far"}`,
    h("ol.timeline", null, steps.map((step, i) => {
      const [tone, label] = labelOf(step);
      const isEnd = isOver(response) && i === steps.length - 1;
      const took = (steps[i + 1]?.time ?? end) - step.time;
      return h("li", { class: tone },
        h("div.step", null, h("strong", null, label), h("code.faint", null, step.internalState)),
        h("time.faint", { title: dateAndTime(step.time) }, preciseClock(step.time)),
        h("span.track", null, !isEnd && h("span", { style: `margin-left: ${across(step.time - start)}; width: ${across(took)}` })),
        h("span.took", null, !isEnd && duration(took)),
        step.note && h("span.remark.name", { title: step.note }, step.note));
    })));
}

function summary({ service, sender, change, response, adds, removes, replaces }, id) {
  const addresses = (term, listed, total) => total > 0 && [term, [
    listed.map((address) => h("div", null, h("code.name", null, address))),
    total > listed.length && h("span.faint", null, `and ${count(total - listed.length)} more`),
  ]];
  const accepted = response.timeline?.[0];
  return card("Change", null, facts(
    service && ["Service", serviceLink(service)],
    ["Asks to", describe(change) || "Not known: the request was not taken"],
    addresses("Adds", adds, change.adds),
    addresses("Removes", removes, change.removes),
    addresses("Sets", replaces, change.replaces),
    sender && ["Sent by", h("span.name", null, sender)],
    accepted && ["Accepted", moment(Date.parse(accepted.at))],
    response.waiting?.request && ["Waits for", h("a.name", { href: linkTo("request", { id: response.waiting.request }) }, response.waiting.request)],
    response.waiting?.deadline && ["Waits until", dateAndTime(Date.parse(response.waiting.deadline))],
    hasStepsLeft(response) && ["To skip the rest", command(`ballast promote ${shellWord(id)}`)],
    response.loadBalancerState === "WAITING" && !response.waiting?.decided && ["To withdraw", command(`ballast cancel ${shellWord(id)}`)]));
}

function answers(response) {
  const asked = { APPLY: "Apply", REVERT: "Undo", CANCEL: "Undo" };
  const rows = Object.entries(asked).flatMap(([kind, step]) => (response.agentResponses[kind] ?? []).map((answer) => ({ ...answer, kind, step })));
  if (rows.length === 0) {
    return card("Agents' answers", null, h("p.afterword", null, isOver(response) ? "No agent answered this request." : "They are listed once the request has ended."));
  }
  const verdict = ({ statusCode }) => (statusCode === 200 ? pill("good", "Done") : statusCode ? pill("bad", "Refused") : pill("warn", "No answer"));
  const columns = [
    { title: "Agent", class: "lead", cell: (answer) => [
      h("span.name", null, answer.url),
      (answer.content || answer.exception) && h("pre.long", null, answer.content || answer.exception),
    ] },
    { title: "Asked to", cell: (answer) => answer.step },
    { title: "Attempt", class: "number minor", cell: (answer) => answer.attempt + 1 },
    { title: "Answer", class: "verdict", cell: verdict },
  ];
  return card("Agents' answers", null, table(columns, rows, (answer) => ({ key: `${answer.kind} ${answer.url}` })));
}
