// The shortcuts that the footer lists. Everything also works by Tab and Enter.

import { sections } from "./frame.js";
import { go, linkTo } from "./place.js";
import { toggleTheme } from "./theme.js";

const searchBox = () => document.querySelector("input[type=search]");
const rowLinks = () => [...document.querySelectorAll("a.row-link")];

function search() {
  if (!searchBox()) go(linkTo("services"));
  searchBox()?.focus();
  searchBox()?.select();
}

function moveRow(by) {
  const links = rowLinks();
  const at = links.findIndex((link) => (link.closest("tr") ?? link).contains(document.activeElement));
  (links[at + by] ?? (by < 0 ? searchBox() : null))?.focus();
}

/** Waits for the rows that match what has been typed. */
function leaveSearch() {
  if (document.querySelector("main").ariaBusy === "true") addEventListener("loaded", focusFirstResult, { once: true });
  else focusFirstResult();
}

function focusFirstResult() {
  if (document.activeElement === searchBox()) moveRow(1);
}

const turnPage = (rel) => document.querySelector(`a[rel=${rel}]`)?.click();

const shortcuts = new Map([
  ["/", search],
  ["j", () => moveRow(1)],
  ["k", () => moveRow(-1)],
  ["]", () => turnPage("next")],
  ["[", () => turnPage("prev")],
  ["t", toggleTheme],
  ...sections.map(({ name }, i) => [`${i + 1}`, () => go(linkTo(name))]),
]);
const inRows = new Map([...shortcuts, ["ArrowDown", () => moveRow(1)], ["ArrowUp", () => moveRow(-1)]]);
const inSearch = new Map([["ArrowDown", leaveSearch], ["Enter", leaveSearch], ["Escape", () => searchBox().blur()]]);

export function onKey(event) {
  const { target } = event;
  // Some layouts need AltGr, which reads as Ctrl and Alt, to type a bracket.
  if (event.metaKey || event.isComposing || (event.ctrlKey && !event.altKey)) return;
  if (event.altKey && !"[]".includes(event.key)) return;
  if (target.matches("input") && target !== searchBox()) return;
  const keys = target === searchBox() ? inSearch : target.closest("tr") ? inRows : shortcuts;
  if (keys.has(event.key)) {
    event.preventDefault();
    keys.get(event.key)();
  }
}
