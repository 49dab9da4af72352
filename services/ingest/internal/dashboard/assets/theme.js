// Light or dark: the system's choice, unless the reader has made the other.

import { stored } from "./storage.js";

const choice = stored("localStorage", "ballast.theme");
const system = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");

export function applyTheme() {
  document.documentElement.style.colorScheme = choice.get();
}

export function toggleTheme() {
  const next = (choice.get() || system()) === "dark" ? "light" : "dark";
  choice.set(next === system() ? "" : next);
  applyTheme();
}
