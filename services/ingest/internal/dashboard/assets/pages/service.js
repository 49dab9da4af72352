// One service: its nodes and their plots, any rollout, its definition and its latest requests.

import { h, redraw } from "../dom.js";
import { count, latency, none, percent, rate, shellWord } from "../format.js";
import { linkTo } from "../place.js";
import { latencyAxis, plot, shareAxis } from "../plot.js";
import { rolloutOfService, rolloutPill, sideClass } from "../rollout.js";
import { card, command, empty, facts, heading, pager, pill, table } from "../widgets.js";
import { requestTable } from "./requests.js";
import { drainedPill, verdict } from "./services.js";

export const section = "services";
export const title = ({ id }) => id ?? "Service";

export async function load(get, { id = "", page }) {
  const [service, requests] = await Promise.all([get("service", { service: id, page }), id && get("requests", { service: id })]);
  return { service, requests, request: service.rollout && (await get("request", { id: service.rollout.request })) };
}

const paletteSize = 10, requestsShown = 5;

/** Each node's place in the palette, which it keeps for as long as it is shown. */
let colours = new Map();
/** The node whose row the reader points at. */
let spotlit = null;

function assignColours(nodes) {
  const live = nodes.filter((node) => !node.removed).map((node) => node.upstream);
  colours = new Map([...colours].filter(([address]) => live.includes(address)));
  const free = [...Array(paletteSize).keys()].filter((colour) => ![...colours.values()].includes(colour));
  for (const address of live) if (!colours.has(address)) colours.set(address, free.shift());
}

/** During a rollout, the nodes that take part have the colour of their side. */
function colourOf(node) {
  if (node.removed) return "removed";
  return node.planned ? sideClass(node.new) : `colour-${colours.get(node.upstream)}`;
}

function spotlight(address) {
  spotlit = address;
  redraw();
}

export function view(data, { id = "" }) {
  const service = data?.service;
  const head = heading(id, { under: "Services", beside: service?.exists && [verdict(service), rolloutPill(service.rollout?.percent), drainedPill(service)] });
  if (!service) return head;
  if (!service.exists) {
    return [head, h("section.card", null, empty("There is no such service", "It was deleted, or no request for it has succeeded.")), requests(data, id)];
  }
  assignColours(service.nodes);
  const traffic = service.rollout ? [rolloutOfService(service, data.request), nodes(service, id), plots(service)] : [plots(service), nodes(service, id)];
  return [head, figures(service), traffic, h("div.pair", null, requests(data, id), definition(service))];
}

function figures({ pulse, nodeCount }) {
  const figure = (label, value) => h("div", null, h("dt", null, label), h("dd", null, value));
  return h("dl.card.figures", null,
    figure("Calls a second", rate(pulse?.calls)),
    figure("Success rate", percent(pulse?.success)),
    figure("Mean latency", latency(pulse?.latency)),
    figure("Nodes", count(nodeCount)));
}

function plots({ now, times, nodes, inService, weighed, weighted, rollout }) {
  if (times.length === 0) {
    return inService > 0 && h("section.card", { key: "plots" }, weighed
      ? empty("No calls in the last five minutes", "Call the service through a load balancer, and each node's weight, success rate and latency are plotted here. " +
        "The builtin proxy and the Go library report their calls by themselves. nginx and HAProxy do once their adaptive weights are on.")
      : empty("No weights yet", "Weights come from health-stats. If this message stays, start it:", command("ballast health-stats")));
  }
  const dimmed = (node) => nodes.some((other) => other.upstream === spotlit) && node.upstream !== spotlit;
  const lines = (figure) => nodes.map((node) => ({ name: node.upstream, class: `${colourOf(node)}${dimmed(node) ? " dimmed" : ""}`, values: node.plots[figure] }));
  const share = { now, times, ...shareAxis }, even = !weighted && !rollout;
  return h("section.plots", { key: "plots" },
    plot({ ...share, title: "Weight", note: even ? "share of calls; the dashed line is an even share" : "share of calls",
      lines: lines("weight"), guide: even && inService > 0 && 1 / inService, ply: 0.8 }),
    plot({ ...share, title: "Success rate", lines: lines("success"), ply: 2.2 }),
    plot({ now, times, title: "Latency", note: "mean of successes", lines: lines("latency"), ...latencyAxis }));
}

const reasons = {
  failing: ["bad", "Failing", "Too many of its calls fail"],
  silent: ["bad", "Silent", "It has been sent calls and answers none"],
  slow: ["warn", "Slow", "It takes over three times as long as its peers"],
  full: ["warn", "Full", "It takes over twice its usual time, so it gets no calls from other nodes"],
  returning: ["warn", "Returning", "Its latest calls went well, and its share is growing"],
};

function nodeState(node) {
  if (node.removed) return pill(null, "Removed");
  if (node.drained) return pill(null, "Drained", "Its host is out of service, so it gets no calls");
  if (node.static === 0) return pill(null, "No calls", "Its static weight is 0");
  const reason = reasons[node.state ?? (node.failing && "failing")];
  if (node.shed || reason) return [reason && pill(...reason), node.shed && pill("warn", "Shed", "It has under half of the share that its static weight gives it")];
  return node.callsPerSecond ? pill("good", "Healthy") : pill(null, "Idle");
}

function nodes(service, id) {
  const heaviest = Math.max(...service.nodes.map((node) => node.weight));
  const weight = (node) => h("span.gauged", null,
    h("span.weight", null, percent(node.weight)),
    h("span.meter", { class: colourOf(node) }, h("span", { style: `width: ${(100 * node.weight) / (heaviest || 1)}%` })));
  const columns = [
    { title: "Upstream", class: "lead", cell: (node) => [h("span.swatch", { class: colourOf(node) }), h("code.name", null, node.upstream)] },
    service.rollout && { title: "Side", cell: (node) => (node.planned ? (node.new ? "New" : "Old") : none) },
    { title: "Weight", cell: (node) => (node.removed || !service.weighed ? none : weight(node)) },
    service.rollout && { title: "Planned", class: "number slight", cell: (node) => (node.planned ? percent(node.planned) : none) },
    service.weighted && { title: "Static weight", class: "number", cell: (node) => (node.removed || node.new ? none : String(node.static)) },
    { title: "Calls/s", class: "number minor", cell: (node) => rate(node.callsPerSecond) },
    { title: "Success", class: "number slight", cell: (node) => percent(node.successRate) },
    { title: "Latency", class: "number slight", cell: (node) => latency(node.latencyMs) },
    { title: "Health", class: "verdict", cell: (node) => h("div.pills", null, nodeState(node)) },
    service.nodes.some((node) => node.rack) && { title: "Rack", class: "minor faint", cell: (node) => h("span.name", null, node.rack) },
    { title: "Added by", class: "minor faint", cell: (node) => h("span.name", null, node.request) },
  ].filter(Boolean);
  const attributesOf = ({ upstream, removed }) => {
    const on = () => spotlight(upstream), off = () => spotlight(null);
    return { key: upstream, class: removed && "faint", "data-node": upstream, tabindex: 0, onpointerenter: on, onpointerleave: off, onfocus: on, onblur: off };
  };
  return h("section.card", { key: "nodes", "aria-label": "Nodes" },
    service.nodeCount === 0 && empty("No upstreams", "The service's routes answer 503 until it has one:", command(`ballast upstream add ${shellWord(id)} 10.0.0.1:8080`)),
    service.total > 0 && table(columns, service.nodes, attributesOf),
    pager(service));
}

function requests({ requests }, id) {
  if (!requests?.total) return false;
  return card("Latest requests", h("a", { href: linkTo("requests", { service: id }) }, "See all"),
    requestTable({ ...requests, rows: requests.rows.slice(0, requestsShown) }, { brief: true }));
}

function definition({ routes, owners, template, options }) {
  const route = ({ group, domain, path }) =>
    h("div", null, h("code.name", null, (domain ?? "") + path), h("span.faint", null, domain ? " in " : " on any host in ", h("span.name", null, group)));
  return card("Definition", null, facts(
    ["Routes", h("div.long", null, routes?.map(route))],
    owners?.length > 0 && ["Owners", h("span.name", null, owners.join(", "))],
    ["Template", h("span.name", null, template || "default")],
    options && ["Options", h("pre.long", null, options)]));
}
