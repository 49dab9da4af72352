// The parts that several pages share.

import { h } from "./dom.js";
import { ago, count, dateAndTime } from "./format.js";
import { go, linkTo, linkWith } from "./place.js";

export const firstRequest = "ballast apply --service web --path /web --upstream 10.0.0.1:8080";

/** A word on a tint. The tone is good, warn, bad, busy or none. */
export const pill = (tone, text, title) => h("span.pill", { class: tone, title }, text);

export const command = (text) => h("pre.command", null, h("code", null, text));

export const moment = (time) => h("time", { title: dateAndTime(time) }, ago(time));

export const serviceLink = (id) => h("a.name", { href: linkTo("service", { id }) }, id);

/** The link that the keyboard stops at in a row. */
export const rowLink = (page, id) => h("a.name.row-link", { href: linkTo(page, { id }) }, id);

export const empty = (title, text, ...more) => h("div.empty", null, h("h3", null, title), h("p", null, text), more);

export function heading(title, { under, beside } = {}) {
  return h("div.heading", null,
    under && h("a.crumb", { href: linkTo(under.toLowerCase()) }, under),
    h("h1", null, title),
    beside && h("div.pills", null, beside));
}

export function card(title, aside, ...content) {
  return h("section.card", { key: title }, h("header", null, h("h2", null, title), aside && h("div.aside", null, aside)), content);
}

/** Lists [term, description] pairs, but for those that are false. */
export const facts = (...pairs) => h("dl.facts", null, pairs.filter(Boolean).map(([term, text]) => [h("dt", null, term), h("dd", null, text)]));

/**
 * Each column has a title, a cell(row) and perhaps a class: "number" aligns it right, "minor" hides
 * it on a narrow screen, and "slight" on a phone's. attributesOf(row) must give each row a key.
 */
export function table(columns, rows, attributesOf) {
  return h("div.scroller", null, h("table", null,
    h("thead", null, h("tr", null, columns.map((column) => h("th", { class: column.class, scope: "col" }, column.title)))),
    h("tbody", null, rows.map((row) =>
      h("tr", attributesOf(row), columns.map((column) => h("td", { class: column.class }, column.cell(row))))))));
}

/** A search box and the list's filters, which are labels by name. */
export function toolbar(params, hint, filters, counts) {
  const oninput = (event) => go(linkWith({ q: event.target.value, page: null }), { replace: true });
  return h("div.toolbar", null,
    h("input", { type: "search", placeholder: hint, "aria-label": hint, value: params.q ?? "", spellcheck: "false", autocomplete: "off", oninput }),
    h("nav.filters", { "aria-label": "Filters" }, Object.entries({ all: "All", ...filters }).map(([name, label]) =>
      h("a", { href: linkWith({ only: name !== "all" && name, page: null }), "aria-current": name === (params.only ?? "all") && "true" },
        label, counts && h("span.tally", null, count(counts[name]))))));
}

export function pager({ page, size, total }) {
  const turn = (rel, label, to, possible) =>
    h("a.button", { key: rel, ...(possible ? { rel, href: linkWith({ page: to > 1 && to }) } : { "aria-disabled": "true" }) }, label);
  return total > size && h("nav.pager", { "aria-label": "Pages" },
    h("span", null, `${count((page - 1) * size + 1)}–${count(Math.min(page * size, total))} of ${count(total)}`),
    turn("prev", "Previous", page - 1, page > 1),
    turn("next", "Next", page + 1, page * size < total));
}

export function nothingFound(what, params) {
  return empty(`No ${what} match`, [
    params.q ? ["None has ", h("q.name", null, params.q), params.only ? " under this filter. " : ". "] : "None passes this filter just now. ",
    h("a", { href: linkWith({ q: null, only: null, page: null }) }, "Show all"), ".",
  ]);
}
