// Asks ingest for data, again and again.

import { setClock } from "./format.js";
import { authorization } from "./key.js";
import { queryString } from "./place.js";

// Ingest gives up on its store after 4 s, and says so.
const patience = 6000;

/** Why there is no data. Its status is 0 if ingest did not answer. */
class Trouble extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(view, params, signal) {
  let response, body;
  try {
    response = await fetch(`data/${view}${queryString(params)}`, {
      headers: authorization(),
      signal: AbortSignal.any([signal, AbortSignal.timeout(patience)]),
    });
    body = await response.json();
  } catch {
    throw new Trouble(0, "no answer");
  }
  if (!response.ok) throw new Trouble(response.status, body.message);
  if (body.now) setClock(body.now);
  return body;
}

/**
 * Runs load(get) now, and again after each pause while the tab is in sight. It hands { data } or
 * { trouble } to report, and goes on until the returned function is called.
 */
export function poll(pause, load, report) {
  const stopper = new AbortController();
  const { signal } = stopper;
  (async () => {
    while (!signal.aborted) {
      const outcome = await load((view, params = {}) => get(view, params, signal)).then(
        (data) => ({ data }),
        (trouble) => ({ trouble }),
      );
      if (signal.aborted) return;
      report(outcome);
      await new Promise((resolve) => setTimeout(resolve, pause));
      if (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  })();
  return () => stopper.abort();
}
