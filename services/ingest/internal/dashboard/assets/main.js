// Keeps the page that the URL names on screen and up to date.
//
// A page is a module with its section, a title(params), a load(get, params) and a
// view(data, params), where data is null until it has come.

import { poll } from "./data.js";
import { h, render } from "./dom.js";
import { alerts, bar } from "./frame.js";
import { forgetKey, keyForm } from "./key.js";
import { onKey } from "./keyboard.js";
import * as agents from "./pages/agents.js";
import * as request from "./pages/request.js";
import * as requests from "./pages/requests.js";
import * as service from "./pages/service.js";
import * as services from "./pages/services.js";
import { here, linkTo } from "./place.js";
import { applyTheme } from "./theme.js";
import { empty } from "./widgets.js";

const pages = new Map(Object.entries({ services, service, requests, request, agents }));
const main = document.getElementById("page");

/** The latest data from one source, and the trouble that it has had since. */
const source = () => ({ data: null, trouble: null, updatedAt: null, stop() {} });

let overview = source();
let content = source();
let page, params, subject;
let locked = false;

const isOutage = (trouble) => trouble && trouble.status !== 400 && trouble.status !== 404;

function follow(into, pause, load) {
  into.stop();
  into.stop = poll(pause, load, ({ data, trouble }) => {
    if (trouble?.status === 403) return lock();
    Object.assign(into, data ? { data, trouble: null, updatedAt: Date.now() } : { trouble });
    if (into === content) main.ariaBusy = "false";
    draw();
    if (into === content) dispatchEvent(new Event("loaded"));
  });
}

function visit() {
  const place = here();
  page = pages.get(place.name) ?? services;
  params = place.params;
  // While the reader searches or pages, the old rows stay until the new ones are there.
  const next = JSON.stringify([place.name, params.id, params.service]);
  if (next !== subject) {
    content.stop();
    content = source();
    if (subject) main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  subject = next;
  main.ariaBusy = String(!locked);
  if (!locked) follow(content, 1000, (get) => page.load(get, params));
  draw();
}

function start() {
  locked = false;
  follow(overview, 2000, (get) => get("overview"));
  visit();
}

function lock() {
  overview.stop();
  content.stop();
  [overview, content, locked] = [source(), source(), true];
  main.ariaBusy = "false";
  draw();
  document.getElementById("key").focus();
}

function signOut() {
  forgetKey();
  lock();
}

function draw() {
  const trouble = [content.trouble, overview.trouble].find(isOutage);
  document.title = `${trouble ? "Disconnected · " : ""}${locked ? "Locked" : page.title(params)} · Ballast`;
  render(document.getElementById("bar"), bar({ section: page.section, overview: overview.data, trouble, locked, lock: signOut }));
  render(document.getElementById("alerts"), alerts({ overview: overview.data, trouble, updatedAt: content.updatedAt }));
  main.classList.toggle("stale", Boolean(trouble));
  render(main, locked ? keyForm(start) : h("div.page", { key: subject }, body(trouble)));
}

function body(outage) {
  if (content.trouble && !isOutage(content.trouble)) {
    return h("div.card", null, empty("Nothing here", [`Ballast says that ${content.trouble.message}. `, h("a", { href: linkTo(page.section) }, `See all ${page.section}`), "."]));
  }
  return [page.view(content.data, params), !content.data && !outage && h("p.loading", null, "Loading…")];
}

applyTheme();
addEventListener("hashchange", visit);
addEventListener("redraw", draw);
addEventListener("keydown", onKey);
start();
