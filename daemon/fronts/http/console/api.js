// The daemon's public HTTP API.

const TOKEN_KEY = "rankd-token";

/** `reason` is the daemon's, or "unreachable". */
class CallError extends Error {
  constructor({ reason, message }) {
    super(message);
    this.reason = reason;
  }

  /** Whether the daemon is away, so that trying again is all there is to do. */
  get isOutage() {
    return this.reason === "unreachable" || this.reason === "unavailable";
  }
}

const unreachable = () => new CallError({ reason: "unreachable", message: "The daemon does not answer." });

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);

async function send(path, signal, body) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` } : {};
  const post = body && { method: "POST", body: JSON.stringify(body) };
  if (post) headers["Content-Type"] = "application/json";
  const response = await fetch(path, { signal, headers, ...post });
  if (response.ok) return response;
  const refusal = await response.json();
  throw refusal.reason ? new CallError(refusal) : unreachable();
}

async function call(path, signal, body) {
  try {
    return await (await send(path, signal, body)).json();
  } catch (error) {
    throw error instanceof CallError ? error : unreachable();
  }
}

export const listGraphs = (signal) => call("v1/graphs", signal);

/** The calls on one graph. They all end when `signal` aborts. */
export class Graph {
  constructor(name, signal) {
    this.name = name;
    this.signal = signal;
  }

  /** The same graph, with calls that also end when `signal` aborts. */
  until(signal) {
    return new Graph(this.name, AbortSignal.any([this.signal, signal]));
  }

  path(route, query = {}) {
    return `v1/graphs/${encodeURIComponent(this.name)}/${route}?${new URLSearchParams(query)}`;
  }

  get(route, query) {
    return call(this.path(route, query), this.signal);
  }

  post(route, body) {
    return call(this.path(route), this.signal, body);
  }

  /** The messages of a stream of server-sent events. `EventSource` cannot send a token. */
  async *watch(query) {
    try {
      const response = await send(this.path("watch", query), this.signal);
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      let rest = "";
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
        const events = (rest + chunk.value).split("\n\n");
        rest = events.pop();
        for (const event of events) {
          const data = /^data: (.*)$/m.exec(event)?.[1];
          if (event.startsWith("event: error")) throw new CallError(JSON.parse(data));
          if (data) yield JSON.parse(data);
        }
      }
    } catch (error) {
      throw error instanceof CallError ? error : unreachable();
    }
  }
}

/** Runs `task` again and again, with a pause between runs, until `signal` aborts. */
export async function repeat(signal, milliseconds, task, onError) {
  while (!signal.aborted) {
    try {
      await task();
    } catch (error) {
      if (!(error instanceof CallError)) reportError(error);
      else if (!signal.aborted) onError(error);
    }
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}
