// Calls to the server, and the loops that repeat them.

const TIMEOUT_MS = 15000;

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (text) => (text ? sessionStorage.setItem("token", text.trim()) : sessionStorage.removeItem("token")),
};

export class ApiError extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export async function call(method, path, { body, query = [], key } = {}) {
  const headers = { Authorization: `Bearer ${encodeURIComponent(token.get())}`, "Content-Type": "application/json" };
  if (key) headers["Idempotency-Key"] = key;
  // An answer to a submission waits until the source has been listed.
  const signal = method === "GET" ? AbortSignal.timeout(TIMEOUT_MS) : undefined;
  let response, answer;
  try {
    response = await fetch(`v1/${path}?${new URLSearchParams(query)}`, { method, headers, body: JSON.stringify(body), signal });
    answer = await response.json();
  } catch {
    throw new ApiError(0, "the server does not answer");
  }
  if (!response.ok) throw new ApiError(response.status, answer.detail);
  return answer;
}

export const get = (path, query) => call("GET", path, { query });

export const troubles = new EventTarget();
const failing = new Map();

/**
 * Runs `refresh` now, and again `pauseS` after each run while the page is seen. Returns a function that runs
 * it at once. `refresh` is given a function that tells whether a newer run has overtaken it.
 */
export function keepFresh(refresh, pauseS) {
  let timer, runs = 0;
  async function run() {
    const number = ++runs;
    clearTimeout(timer);
    try {
      if (!document.hidden || number === 1) await refresh(() => number !== runs);
      failing.delete(run);
    } catch (error) {
      if (!(error instanceof ApiError)) reportError(error);
      failing.set(run, error);
    }
    troubles.dispatchEvent(new CustomEvent("change", { detail: [...failing.values()][0] }));
    if (number === runs) timer = setTimeout(run, 1000 * (failing.has(run) ? Math.min(pauseS, 2) : pauseS));
  }
  run();
  return run;
}
