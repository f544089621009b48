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

export async function get(path) {
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  const reply = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new ServiceError("The service does not answer.");
  });
  const body = await reply.json().catch(() => null);
  if (reply.ok && body) return body;
  throw new ServiceError(body?.detail ?? `The service answered with status ${reply.status}.`, reply.status);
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
