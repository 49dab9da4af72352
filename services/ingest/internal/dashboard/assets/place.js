// Where the reader is. All of it is in the URL's fragment, so every view has a link.

/** Returns the page's name and its parameters. */
export function here() {
  const [, name, query] = /^#?\/?([^?]*)\??(.*)$/.exec(location.hash);
  return { name: name || "services", params: Object.fromEntries(new URLSearchParams(query)) };
}

/** Returns "?a=b" for the parameters that have a value, or "". */
export function queryString(params) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value)).toString();
  return query && `?${query}`;
}

export const linkTo = (name, params = {}) => `#/${name}${queryString(params)}`;

/** Links to this page with some parameters changed. */
export function linkWith(changes) {
  const { name, params } = here();
  return linkTo(name, { ...params, ...changes });
}

/** Goes to a link at once, so that keys typed next reach the new page. */
export function go(link, { replace = false } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", link);
  dispatchEvent(new Event("hashchange"));
}
