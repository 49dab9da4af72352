// What surrounds every page: the sections, the state of the connection, and alerts.

import { h } from "./dom.js";
import { clock, count, plural } from "./format.js";
import { hasKey } from "./key.js";
import { linkTo } from "./place.js";
import { toggleTheme } from "./theme.js";

export const sections = [
  { name: "services", label: "Services", badge: (o) => badge(o.services, plural(o.services, "service")) },
  { name: "requests", label: "Requests", badge: (o) => o.unfinished > 0 && badge(o.unfinished, `${count(o.unfinished)} unfinished`, "busy") },
  {
    name: "agents", label: "Agents",
    badge: (o) => badge(o.liveAgents, `${count(o.liveAgents)} live, ${count(o.lostAgents)} lost`, (o.lostAgents > 0 || o.liveAgents === 0) && "bad"),
  },
];

const badge = (n, title, tone) => h("span.badge", { class: tone, title }, count(n));

export function bar({ section, overview, trouble, locked, lock }) {
  const [tone, state] = locked ? ["", "Locked"] : trouble ? ["bad", "Disconnected"] : overview ? ["good", "Live"] : ["", "Connecting"];
  return h("div.bar", null,
    h("a.brand", { href: linkTo("services") }, h("img", { src: "icon.svg", alt: "", width: 26, height: 26 }), "Ballast"),
    !locked && h("nav", { "aria-label": "Sections" }, sections.map(({ name, label, badge }) =>
      h("a", { href: linkTo(name), "aria-current": name === section && "page" }, label, overview && badge(overview)))),
    h("span.connection", { id: "connection", class: tone, role: "status" }, state),
    hasKey() && !locked && h("button", { key: "lock", id: "lock", onclick: lock }, "Forget key"),
    h("button.icon", { key: "theme", onclick: toggleTheme, "aria-label": "Switch between light and dark", title: "Light or dark" },
      h("svg", { viewBox: "0 0 16 16", width: 16, height: 16, "aria-hidden": "true" },
        h("circle", { cx: 8, cy: 8, r: 6.25, fill: "none", stroke: "currentColor", "stroke-width": 1.5 }),
        h("path", { d: "M8 2a6 6 0 0 1 0 12z", fill: "currentColor" }))));
}

export function alerts({ overview, trouble, updatedAt }) {
  if (trouble) {
    return h("p.alert.bad", null,
      h("strong", null, "Disconnected. "),
      trouble.status ? `Ballast cannot read its store: ${trouble.message}. ` : "Ballast does not answer. ",
      updatedAt && `This is how things stood at ${clock(updatedAt)}. `,
      "The page keeps trying.");
  }
  return overview?.hasWorker === false && h("p.alert.warn", null,
    h("strong", null, "No worker is running. "), "Requests are kept, and wait until you start one with ", h("code", null, "ballast worker"), ".");
}
