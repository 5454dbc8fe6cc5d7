// Figures in plain words. Text reaches the page only through `element` and `say`, never as markup.

export const SECONDS = { s: 1, min: 60, h: 3600, d: 86400 };
const NAMES = { soc: "Charge", pace: "Pace of wear", value: "Condition", current: "Current (A)", power: "Power (W)" };
const TONES = { tracking: "good", charging: "good", stale: "warn", failed: "bad" };

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Text that has not changed is left alone, so that it can be selected.
export function say(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function fill(node, children) {
  if (node.textContent !== children.map((child) => child.textContent).join("")) node.replaceChildren(...children);
}

export function badge(node, text, tone = "") {
  say(node, text);
  node.className = `badge ${tone}`;
}

export const alertsOn = (asset) => Object.entries(asset.alerts ?? {}).filter(([, alert]) => alert.on).map(([name]) => name);

export function showStatus(node, asset) {
  if (asset.status === "tracking" && alertsOn(asset).length) badge(node, "alert", "bad");
  else badge(node, asset.status, TONES[asset.status]);
}

export const spaced = (name) => name.replaceAll("_", " ");
export const title = (name) => (Object.hasOwn(NAMES, name) ? NAMES[name] : spaced(name).replace(/^./, (c) => c.toUpperCase()));
export const figure = (value, digits = 3) => value.toLocaleString("en", { maximumSignificantDigits: digits });
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) => `${Math.round(100 * share)}%`;
export const level = (name, value) => (name === "soc" ? percent(value) : figure(value));

const whole = (value) => Math.round(value).toLocaleString("en");
const range = (low, high, show) => (low === null ? "" : high === null ? `at least ${show(low)}` : `${show(low)} to ${show(high)}`);

// An estimate or a spread, as its figure and its 95% interval.
function likely(spread, show, unit = "") {
  if (!spread) return ["Not yet known"];
  const middle = "median" in spread ? spread.median : spread.mean;
  return [middle === null ? "Far off" : show(middle) + unit, spread.low === spread.high ? "" : range(spread.low, spread.high, show)];
}

// A battery's figures. Each gives its text, and perhaps an interval.
export const BATTERY_FACTS = {
  "Energy left": (asset) => likely(asset.energy_wh, figure, " Wh"),
  Health: (asset) => likely(asset.estimate.health, percent),
  Cycles: ({ cycles }) => [cycles < 10 ? cycles.toFixed(1) : whole(cycles)],
  "Cycles left": (asset) => likely(asset.life_cycles, whole),
};

export function span(length, unit) {
  if (!(unit in SECONDS)) return counted(Math.round(length), unit);
  const seconds = length * SECONDS[unit], minutes = Math.round(seconds / 60);
  if (seconds < 99.5) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 600) return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  if (seconds < 3 * 86400) return `${Math.round(seconds / 3600)} h`;
  if (seconds < 730 * 86400) return `${figure(seconds / 86400, seconds < 99 * 86400 ? 2 : 3)} days`;
  return `${figure(seconds / 86400 / 365.25, 2)} years`;
}

function timeToFull({ to_full: { low, median, high }, time_unit: unit }) {
  const interval = range(low, high, (time) => span(time, unit)), time = span(median, unit);
  return { short: `Full in ${time}`, headline: `Full in about ${time}`, interval: `95% likely to take ${interval}.` };
}

// The time left: `short` for the list, and `headline` with its `interval` for the asset's own view.
export function timeLeft(asset) {
  const { status, remaining, time_unit: unit, event, horizon } = asset;
  if (status === "charging" && Number.isFinite(asset.to_full?.median)) return timeToFull(asset);
  if (status === "failed") {
    const short = event === "end_of_discharge" ? "Empty" : "Failed";
    return { short, headline: short, interval: `It has reached ${spaced(event)}.` };
  }
  if (!remaining) return { short: "–", headline: "No prediction yet", interval: "The first comes after a few samples in use." };
  const [low, median, high] = [remaining.low, remaining.median, remaining.high].map((x) => (x === null ? null : span(x, unit)));
  let interval = `${title(event)} is unlikely within the prediction's horizon.`;
  if (high) interval = low === high ? `95% likely to be close to ${low} of use.` : `95% likely between ${low} and ${high} of use.`;
  else if (low) interval = `Very likely at least ${low} of use, and perhaps much more.`;
  if (!median) return { short: "Far off", headline: `Beyond the horizon of ${span(horizon, unit)}`, interval };
  return { short: median, headline: status === "stale" ? `About ${median} was left` : `About ${median} left`, interval };
}
