// Every service, with its routes and how its calls are going.

import { h } from "../dom.js";
import { count, latency, none, percent, plural, rate } from "../format.js";
import { rolloutPill } from "../rollout.js";
import { command, empty, firstRequest, heading, nothingFound, pager, pill, rowLink, table, toolbar } from "../widgets.js";

export const section = "services";
export const title = () => "Services";
export const load = (get, { q, only, page }) => get("services", { q, only, page });

/** Says what is wrong with a service, or else that nothing is. */
export function verdict({ nodeCount, inService, pulse }) {
  if (inService === 0) return pill("bad", nodeCount === 0 ? "No upstreams" : "None in service", "Its routes answer 503");
  if (!pulse) return pill(null, "Idle", "No calls are being reported");
  const troubles = [
    pulse.failing && pill("bad", "Failing", "Under 95% of its calls succeed"),
    pulse.holding && pill("bad", "Holding calls", "Its nodes are overloaded, so clients hold calls back until there is room"),
    pulse.refused > 0 && pill("bad", `Refusing ${percent(pulse.refused)}`, "Its nodes cannot take all the calls"),
    pulse.shed > 0 && pill("warn", `${plural(pulse.shed, "node")} shed`, "A shed node has under half of an even share"),
  ].filter(Boolean);
  return troubles.length > 0 ? troubles : pill("good", "Healthy");
}

export const drainedPill = ({ drained }) => drained > 0 && pill(null, `${count(drained)} drained`, "A drained node's host is out of service, so it gets no calls");

const shares = (pulse) => pulse?.shares && h("span.shares", { title: "Each node's weight" },
  pulse.shares.map(({ weight, shed }) => h("span", { class: shed && "shed", style: `flex-grow: ${weight}` })));

const columns = [
  { title: "Service", class: "lead", cell: (s) => [rowLink("service", s.id), " ", rolloutPill(s.rollout), " ", drainedPill(s), h("code.remark.name.narrow", null, s.routes[0])] },
  { title: "Routes", class: "routes slight", cell: (s) => [
    s.routes.map((route) => [h("code.name", null, route), " "]),
    s.routeCount > s.routes.length && h("span.faint", null, `+${s.routeCount - s.routes.length}`),
  ] },
  { title: "Groups", class: "minor faint", cell: (s) => h("span.name", null, s.groups.join(", ")) },
  { title: "Nodes", class: "minor", cell: (s) => h("span.gauged", null, h("span", null, count(s.nodeCount)), shares(s.pulse)) },
  { title: "Calls/s", class: "number minor", cell: (s) => rate(s.pulse?.calls) },
  { title: "Success", class: "number minor", cell: (s) => percent(s.pulse?.success) },
  { title: "Latency", class: "number minor", cell: (s) => (s.pulse ? latency(s.pulse.latency) : none) },
  { title: "Health", class: "verdict", cell: (s) => h("div.pills", null, verdict(s)) },
];

export function view(list, params) {
  return [
    heading("Services"),
    toolbar(params, "Search ids, routes, upstreams, groups, owners", { busy: "With calls", unwell: "Need a look" }, list?.counts),
    list && h("section.card", null, rows(list, params), pager(list)),
  ];
}

function rows(list, params) {
  if (list.total > 0) return table(columns, list.rows, (service) => ({ key: service.id }));
  if (params.q || params.only) return nothingFound("services", params);
  return empty("No services yet", "A service is a route and the upstreams behind it. Add one, and it appears here at once:",
    command(firstRequest),
    h("p", null, "To see Ballast at work on sample traffic, run ", h("code", null, "make demo"), " in its checkout."));
}
