// Each group of load balancers, with its agents and how far behind they are.

import { h } from "../dom.js";
import { count, duration, none, plural, shellWord } from "../format.js";
import { card, command, empty, heading, moment, pill, table } from "../widgets.js";

export const section = "agents";
export const title = () => "Agents";
export const load = (get) => get("groups");

const livenesses = {
  live: ["good", "Live", "It must confirm every change"],
  leaving: ["warn", "Leaving", "It takes no new connections"],
  lost: ["bad", "Lost", "It fell silent or does not follow the store, and may still serve an old state"],
  gone: [null, "Gone", "It stopped serving"],
};

function lag({ liveness, behind, lagMs = 0 }) {
  if (liveness === "lost") return pill("bad", "May route to removed upstreams");
  if (liveness === "gone") return none;
  return behind ? pill("warn", `${plural(behind, "service")} behind, by ${duration(lagMs)}`) : "Up to date";
}

const columns = [
  { title: "Agent", class: "lead", cell: (agent) => h("span.name", null, agent.name) },
  { title: "State", cell: (agent) => pill(...(livenesses[agent.liveness] ?? [null, agent.liveness])) },
  { title: "Lag", cell: lag },
  { title: "Driver", class: "minor", cell: (agent) => h("span.name", { title: `Features: ${agent.features?.join(", ") ?? "none announced"}` }, agent.driver) },
  { title: "Address", class: "minor faint", cell: (agent) => h("code.name", null, agent.url) },
  { title: "Last heard", class: "number minor faint", cell: (agent) => (agent.seenAt ? moment(Date.parse(agent.seenAt)) : none) },
];

function group({ name, target, services, domains, agents }) {
  const live = agents.filter((agent) => agent.liveness === "live").length;
  const about = [
    h("span.name", null, `${plural(services, "service")} on ${domains?.length ? domains.join(", ") : "any host"}`),
    live < target ? pill("bad", `${count(live)} live, ${count(target)} needed`, live === 0 ? "Requests for this group wait" : "Its requests wait if BALLAST_ENFORCE_TARGET_COUNT is on") : pill("good", `${count(live)} live`),
  ];
  return card(name, about, [
    h("div.even", null, table(columns, agents, (agent) => ({ key: agent.agent.instance }))),
    agents.filter((agent) => agent.liveness === "lost").map(remedy),
  ]);
}

function remedy({ agent, name, diverged }) {
  return h("p.afterword", null, h("span.name", null, name), diverged
    ? [" does not follow the store: ", h("span.name", null, diverged)]
    : [" is silent. Bring it back, or stop its proxy and then run ", command(`ballast retire ${shellWord(agent.group)} ${shellWord(name)}`)]);
}

export function view(list) {
  return [
    heading("Groups and agents"),
    list?.groups.map(group),
    list?.groups.length === 0 && h("section.card", null,
      empty("No agent has joined", "An agent runs one load balancer, and a group exists once an agent has joined it. Start one against the same NATS:",
        command("BALLAST_GROUP=default ballast agent"))),
  ];
}
