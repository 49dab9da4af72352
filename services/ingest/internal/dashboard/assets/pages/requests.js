// The latest requests, of every service or of one.

import { h } from "../dom.js";
import { count, duration, plural, shellWord } from "../format.js";
import { command, empty, firstRequest, heading, moment, nothingFound, pager, pill, rowLink, serviceLink, table, toolbar } from "../widgets.js";

export const section = "requests";
export const title = ({ service }) => (service ? `Requests for ${service}` : "Requests");
export const load = (get, { q, only, page, service }) => get("requests", { q, only, page, service });

const states = {
  WAITING: ["busy", "Waiting"],
  CANCELING: ["busy", "Canceling"],
  SUCCESS: ["good", "Success"],
  FAILED: ["bad", "Failed"],
  CANCELED: [null, "Canceled"],
  INVALID_REQUEST_NOOP: ["bad", "Refused"],
};

export const statePill = (state) => pill(...(states[state] ?? [null, state]), state);

/** Says in a few words what a request asks for. */
export function describe({ action, adds, removes, replaces, drains, undrains }) {
  if (action !== "UPDATE") return { DELETE: "Delete the service", RELOAD: "Reload" }[action] ?? "";
  if (drains) return `Drain ${drains}`;
  if (undrains) return `Undrain ${undrains}`;
  if (replaces) return `Set ${plural(replaces, "upstream")}`;
  if (adds && removes) return `Add ${count(adds)}, remove ${count(removes)}`;
  if (adds) return `Add ${plural(adds, "upstream")}`;
  return removes ? `Remove ${plural(removes, "upstream")}` : "Set the definition";
}

/** A brief table is for a page that names the service already. */
export function requestTable({ rows, now }, { brief = false } = {}) {
  const columns = [
    { title: "Request", class: "lead", cell: (r) => [rowLink("request", r.id), !brief && r.message && h("div.remark.name", null, r.message)] },
    !brief && { title: "Service", class: "minor", cell: (r) => r.service && serviceLink(r.service) },
    { title: "Change", class: "minor unbroken", cell: (r) => describe(r.change) },
    !brief && { title: "Sent by", class: "minor", cell: (r) => h("span.name", null, r.sender) },
    { title: "State", class: "verdict", cell: (r) => h("div.pills", null, statePill(r.state), r.warnings > 0 && pill("warn", plural(r.warnings, "warning"))) },
    !brief && { title: "Took", class: "number minor", cell: (r) => (r.ended ? duration(r.ended - r.accepted) : `${duration(now - r.accepted)} so far`) },
    { title: "Accepted", class: "number faint", cell: (r) => moment(r.accepted) },
  ];
  return table(columns.filter(Boolean), rows, (request) => ({ key: request.id }));
}

export function view(list, params) {
  return [
    params.service ? heading(["For ", serviceLink(params.service)], { under: "Requests" }) : heading("Requests"),
    toolbar(params, "Search ids and senders", { unfinished: "Unfinished", failed: "Failed or refused" }, list?.counts),
    list && h("section.card", null, rows(list, params), pager(list)),
    list?.total > 0 && h("p.footnote", null, params.service
      ? "These are the service's unfinished requests and its latest finished ones. "
      : "These are all unfinished requests and the latest finished ones. A service's page goes further back. ",
      "For any other, use ", h("code", null, "ballast status ID"), ".",
      params.service && [" To go back to an earlier definition, use ", h("code.name", null, `ballast rollback ${shellWord(params.service)}`), "."]),
  ];
}

function rows(list, params) {
  if (list.total > 0) return requestTable(list);
  const id = params.q?.trim();
  if (id || params.only) return [nothingFound("recent requests", params), id && h("p.afterword", null, "If it is an older request's id, open ", rowLink("request", id), ".")];
  return empty("No requests yet", "Each change to a service is a request, from a scheduler or from you. Send one, and follow it here:", command(firstRequest));
}
