// The key for closed reads. It stays in this tab's storage, and travels only in a header.

import { h } from "./dom.js";
import { stored } from "./storage.js";

const key = stored("sessionStorage", "ballast.key");

export const hasKey = () => Boolean(key.get());
export const forgetKey = () => key.set("");

export function authorization() {
  // A header takes bytes, one to a character.
  return hasKey() ? { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key.get()))}` } : {};
}

/** Asks for a key, and calls entered once there is a new one. */
export function keyForm(entered) {
  const onsubmit = (event) => {
    event.preventDefault();
    key.set(event.target.querySelector("input").value.trim());
    event.target.reset();
    entered();
  };
  return h("form.card.gate", { key: "gate", onsubmit },
    h("h1", null, "This Ballast needs a key"),
    h("p", null, "Its reads are closed. Enter ", h("code", null, "BALLAST_AUTH_KEY"), " or a stored key. It is kept until you close this tab."),
    h("label", { for: "key" }, "Key"),
    h("input", { id: "key", type: "password", required: true, autocomplete: "current-password" }),
    hasKey() && h("p.refused", { role: "alert" }, "That key was refused. It may be mistyped, or have expired."),
    h("button.primary", null, "Open the dashboard"));
}
