// Requests to the controller, and its server-sent events.

const EMPTY_RESPONSE = { trees: [], channels: [], memberships: [], switches: [], findings: [], drains: [], ports: [], events: [], groups: [], hosts: [], failures: [], total: 0 };
// The controller sends a message every second. After this long without one, the page is stale.
export const STALE_TIMEOUT_MS = 3500;
const RETRY_DELAY_MS = 1000;
const REJECTED_RETRY_DELAY_MS = 30000;
const REQUEST_TIMEOUT_MS = 30000;
// The value of performance.now() at the last response or server-sent event.
export let lastResponseTime = performance.now();

export class UnauthorizedError extends Error {}

async function sendRequest(path, signal) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {}, signal });
  if (response.status === 401) throw new UnauthorizedError();
  return response;
}

// Returns the parsed body. Status 403 yields empty lists, with the error message in `restriction`.
export async function fetchJson(path) {
  const response = await sendRequest(path, AbortSignal.timeout(REQUEST_TIMEOUT_MS));
  if (response.status === 400 || response.status === 404) return EMPTY_RESPONSE; // For example, a bookmark with an invalid address.
  if (!response.ok && response.status !== 403) throw new Error(`the controller returned HTTP status ${response.status}`);
  const body = await response.json();
  lastResponseTime = performance.now();
  return response.ok ? body : { ...EMPTY_RESPONSE, restriction: body.error };
}

// Calls `onChange` for change events from the controller. Uses fetch, because EventSource cannot send the token.
export class ChangeFeed {
  #onChange; #abortController; #retryTimer;
  isLive = false;

  constructor(onChange) {
    this.#onChange = onChange;
    // Browsers limit the connections per server, so a hidden tab closes its connection.
    document.addEventListener("visibilitychange", () => (document.hidden ? this.stop() : this.start()));
  }

  stop() {
    clearTimeout(this.#retryTimer);
    this.#abortController?.abort();
    this.#abortController = undefined;
    this.isLive = false;
  }

  // Does nothing if the feed is already open, a retry is scheduled, or the tab is hidden.
  async start() {
    if (this.#abortController || document.hidden) return;
    const abortController = (this.#abortController = new AbortController());
    const delay = await this.#readEvents(abortController).catch(() => RETRY_DELAY_MS);
    if (this.#abortController !== abortController) return;
    this.isLive = false;
    this.#retryTimer = setTimeout(() => (this.stop(), this.start()), delay);
  }

  // Reads until the response ends. Returns the delay before reconnecting, in milliseconds.
  async #readEvents(abortController) {
    const startWatchdog = () => setTimeout(() => abortController.abort(), 2 * STALE_TIMEOUT_MS);
    let watchdog = startWatchdog(), buffer = "", chunkCount = 0;
    try {
      const response = await sendRequest("v1/changes", abortController.signal);
      if (!response.ok) return REJECTED_RETRY_DELAY_MS;
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let chunk; !(chunk = await reader.read()).done; chunkCount++) {
        clearTimeout(watchdog);
        watchdog = startWatchdog();
        lastResponseTime = performance.now();
        this.isLive = true;
        const messages = (buffer + chunk.value).split("\n\n");
        buffer = messages.pop();
        if (messages.some((message) => message.startsWith("event: change"))) this.#onChange();
      }
      return chunkCount > 1 ? 0 : RETRY_DELAY_MS;
    } finally {
      clearTimeout(watchdog);
    }
  }
}
