// Requests to the service. Paths are relative, so the page also works under a proxy's prefix.

const TIMEOUT_MS = 15_000;

export class ServiceError extends Error {
  constructor(message, status = null) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (text) => sessionStorage.setItem("token", text),
  forget: () => sessionStorage.removeItem("token"),
};

/** The reply to a request, which throws unless it succeeded. */
export async function request(path, method = "GET", signal = AbortSignal.timeout(TIMEOUT_MS)) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const reply = await fetch(path, { method, headers, cache: "no-store", signal }).catch(noAnswer);
  if (reply.ok) return reply;
  const body = await reply.json().catch(() => null);
  throw new ServiceError(body?.detail ?? `The service answered with status ${reply.status}.`, reply.status);
}

function noAnswer() {
  throw new ServiceError("The service does not answer.");
}

export const get = async (path) => (await request(path)).json().catch(noAnswer);

/** Save a reply as a file. A plain link could not carry the token. */
export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path, "GET", null)).blob().catch(noAnswer));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), TIMEOUT_MS);
}

/** A reader whose replies never overtake each other: one that a later request has outdated comes back as null. */
export function latestOnly() {
  let latest = 0;
  return async (path) => {
    const turn = ++latest;
    const body = await get(path);
    return turn === latest ? body : null;
  };
}
