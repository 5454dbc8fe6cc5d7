// Asks the daemon for what is on the screen, once a second. The server searches and sorts the fleet.

import { listenToPast, readPast, showPast } from "./history.js";
import { $, countOf, showAsset, showFleet } from "./views.js";
import { badge, say } from "./words.js";

const PERIOD_MS = 1000, PATIENCE_MS = 5000, ROWS = 50;
// A phone shows the list or an asset. A wider screen shows both, and opens the most urgent asset itself.
const wide = matchMedia("(min-width: 801px)"), systemIsDark = matchMedia("(prefers-color-scheme: dark)");
let rows = ROWS, round = 0, timer, opened, lastHeard;

const chosen = () => new URLSearchParams(location.hash.slice(1)).get("asset");

class Unreachable extends Error {}

async function get(path) {
  // Built without the address's user and password, which `fetch` refuses.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  try {
    const reply = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (reply.ok || reply.status === 400) return await reply.json();
    if (reply.status === 404) return null;
  } catch {}
  throw new Unreachable();
}

async function read() {
  const search = $("search").value.trim();
  const query = new URLSearchParams({ search, limit: rows + 1 });
  const [daemon, assets] = await Promise.all([get("daemon"), get(`assets?${query}`)]);
  if (!daemon || !assets) throw new Unreachable();
  const name = chosen() ?? (wide.matches ? (opened ?? assets[0]?.asset) : null);
  // The query form, since a browser would resolve an id of ".." in a path.
  const asset = name ? await get(`assets/?${new URLSearchParams({ id: name })}`) : null;
  // The present is worth showing even if the store cannot be read.
  const past = asset && (await readPast(asset, get).catch((error) => (error instanceof Unreachable ? null : Promise.reject(error))));
  return { daemon, assets, asset, past, search };
}

function showLink(state, tone, trouble) {
  badge($("link"), state, tone);
  say($("trouble"), trouble);
  $("trouble").hidden = !trouble;
  document.body.classList.toggle("disconnected", state === "disconnected");
}

function show({ daemon, assets, asset, past, search }) {
  lastHeard = new Date();
  opened = asset?.asset;
  if (daemon.trouble) showLink("not ready", "warn", `The daemon is taking no samples: ${daemon.trouble}.`);
  else showLink("live", "good", chosen() && !asset ? `There is no asset called ${chosen()}.` : "");
  document.title = asset && chosen() ? `${asset.asset} · pfstream` : "pfstream";
  document.body.classList.toggle("chosen", Boolean(asset && chosen()));
  document.querySelector("main").hidden = !daemon.assets;
  $("welcome").hidden = daemon.assets > 0;
  $("more").hidden = assets.length <= rows;
  say($("command"), daemon.first_sample ?? "");
  say($("count"), countOf(Math.min(assets.length, rows), assets.length > rows, daemon.assets, search));
  showFleet(assets.slice(0, rows), opened);
  showAsset(asset);
  showPast(asset, past);
}

async function refresh() {
  const mine = ++round;
  clearTimeout(timer);
  try {
    const news = await read();
    if (mine === round) show(news);
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    const since = lastHeard ? ` These figures are from ${lastHeard.toLocaleTimeString()}.` : "";
    if (mine === round) showLink("disconnected", "bad", `The daemon does not answer; trying again.${since}`);
  } finally {
    if (mine === round && !document.hidden) timer = setTimeout(refresh, PERIOD_MS);
  }
}

// Storage throws where a browser blocks it; the choice then lasts until the page closes.
function applyTheme(choice) {
  try {
    if (choice) localStorage.theme = choice;
    choice = localStorage.theme;
  } catch {}
  document.documentElement.className = choice ?? (systemIsDark.matches ? "dark" : "light");
}

$("theme").onclick = () => applyTheme(document.documentElement.className === "dark" ? "light" : "dark");
systemIsDark.onchange = () => applyTheme();
$("search").oninput = () => { rows = ROWS; refresh(); };
$("more").onclick = () => { rows += 4 * ROWS; refresh(); };
listenToPast(refresh);
window.onhashchange = () => refresh().then(() => scrollTo(0, 0));
document.onvisibilitychange = wide.onchange = refresh;
applyTheme();
refresh();
