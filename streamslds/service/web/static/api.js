// Requests to the service.

const PATIENCE = 5000; // milliseconds; a little more than the server's own

// The service understood the request and said no.
export class Refusal extends Error {}

// The service is there, but no longer knows this user. Any other error means that it may be gone.
export class SignedOut extends Error {}

// The page's own address. The document's may hold a password, which fetch refuses.
export const home = location.origin + location.pathname;

export const address = (path, query = {}) => `${home}api/${path}?${new URLSearchParams(query)}`;

async function request(url, options = {}) {
  const headers = { ...options.headers, "X-Requested-With": "fetch" };
  let response;
  let text;
  try {
    response = await fetch(url, { ...options, headers, signal: AbortSignal.timeout(PATIENCE) });
    text = await response.text();
  } catch {
    throw new Error("the service does not answer");
  }
  if (response.ok) return JSON.parse(text);
  // The service explains itself in plain text. Anything else is a proxy's page.
  const explained = response.headers.get("Content-Type")?.startsWith("text/plain");
  const reason = explained ? text : `error ${response.status}`;
  if (response.status === 400) throw new Refusal(reason);
  if (response.status === 401) throw new SignedOut(reason);
  throw new Error(reason);
}

export const get = (path, query) => request(address(path, query));

export const post = (path, body) =>
  request(address(path), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

// Has the browser remember a dummy password in place of the user's. Only XMLHttpRequest can give it one.
export function signOut() {
  return new Promise((resolve, reject) => {
    const exchange = new XMLHttpRequest();
    exchange.open("GET", address("sign-out"), true, "signed-out", "-");
    exchange.timeout = PATIENCE;
    exchange.onloadend = () => (exchange.status === 200 ? resolve() : reject(new Error("signing out failed; close the browser")));
    exchange.send();
  });
}
