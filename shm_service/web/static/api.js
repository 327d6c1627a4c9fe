export class Refusal extends Error {}

export function address(path, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null)).toString();
  return new URL(`api/v1/${path}${given && `?${given}`}`, location.origin + location.pathname).href;
}

async function read(response) {
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({}));
  throw Object.assign(new Refusal(detail ?? `the service answered ${response.status}`), { status: response.status });
}

export const get = async (path, query) => read(await fetch(address(path, query)));
export const post = async (path, body, query) =>
  read(await fetch(address(path, query), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }));

export const pathOf = (id) => `structures/${encodeURIComponent(id)}`;
export const linkTo = (...parts) => `#/${parts.map(encodeURIComponent).join("/")}`;

// Ask the page to refresh now, as after a click.
export const wake = () => dispatchEvent(new Event("wake"));

// Returns a function that runs `work` only when its arguments differ from the last time.
export function whenChanged(work) {
  let last;
  return async (...key) => {
    if (last === JSON.stringify(key)) return;
    await work(...key);
    last = JSON.stringify(key);
  };
}
