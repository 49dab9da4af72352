/** Returns a text kept in "localStorage" or "sessionStorage" or, where the browser forbids those, in memory. */
export function stored(area, name) {
  let value = "";
  const attempt = (use) => {
    try {
      use(window[area]);
    } catch {
      // The value then lasts as long as the page.
    }
  };
  attempt((storage) => (value = storage.getItem(name) ?? ""));
  return {
    get: () => value,
    set(text) {
      value = text;
      attempt((storage) => (text ? storage.setItem(name, text) : storage.removeItem(name)));
    },
  };
}
