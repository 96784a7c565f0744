// Talking to the agent, and what it last said.

import { plain } from "./words.js";

const PATIENCE_MS = 60_000;

// `live` is the newest answer of api/live; `lost` says that it is out of date.
export const agent = { live: null, trend: [], constants: null, lost: false };

// The server answered, and said why not.
export class Refusal extends Error {
  constructor(text, status) {
    super(plain(text));
    this.status = status;
  }
}

export function address(path, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null && value !== ""));
  return `${given}` ? `${path}?${given}` : path;
}

export async function ask(path, options) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  if (!response.ok) throw new Refusal(await response.text(), response.status);
  return response;
}

export const get = async (path, query, options) => (await ask(address(path, query), options)).json();

export async function post(path, content) {
  try {
    const headers = { "Content-Type": "application/json" };
    return await (await ask(path, { method: "POST", keepalive: true, headers, body: JSON.stringify(content) })).json();
  } catch (error) {
    throw error instanceof Refusal ? error : new Refusal("The agent did not answer. Try again.");
  }
}

// Why this viewer can change nothing, or null. Another site that frames the page could lure a tap onto a button.
export function readOnly() {
  if (agent.live?.read_only) return plain(agent.live.read_only);
  return window.top === window ? null : "Inside another page this one is read-only. Open it in its own window.";
}
