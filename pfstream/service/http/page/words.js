// Figures in plain words. Text reaches the page only through `element` and `say`, never as markup.

export const SECONDS = { s: 1, min: 60, h: 3600, d: 86400 };
const NAMES = { soc: "Charge", pace: "Pace of wear", value: "Condition", wear: "Life used", current: "Current (A)", power: "Power (W)" };
const TONES = { tracking: "good", charging: "good", stale: "warn", failed: "bad", misconfigured: "bad" };
// The chances of arriving that `pfstream plan` calls safe, and under which the shipped alert fires.
const SAFE = 0.95, AT_RISK = 0.8;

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
  else if (asset.sensor_faults?.length && !["stale", "failed"].includes(asset.status)) badge(node, "sensor fault", "warn");
  else badge(node, asset.status, TONES[asset.status]);
}

export const spaced = (name) => name.replaceAll("_", " ");
export const title = (name) => (Object.hasOwn(NAMES, name) ? NAMES[name] : spaced(name).replace(/^./, (c) => c.toUpperCase()));
export const figure = (value, digits = 3) => value.toLocaleString("en", { maximumSignificantDigits: digits });
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) => `${Math.round(100 * share)}%`;
export const level = (name, value) => (name === "soc" || name === "wear" ? percent(value) : figure(value));

const whole = (value) => Math.round(value).toLocaleString("en");
const range = (low, high, show) => (low === null ? "" : high === null ? `at least ${show(low)}` : `${show(low)} to ${show(high)}`);

// An estimate or a spread, as its figure and its 95% interval.
function likely(spread, show, unit = "") {
  if (!spread) return ["Not yet known"];
  const middle = "median" in spread ? spread.median : spread.mean;
  return [middle === null ? "Far off" : show(middle) + unit, spread.low === spread.high ? "" : range(spread.low, spread.high, show)];
}

// Messages are in km. `units` is the asset's setting for what is shown.
export const KM_IN = { km: 1, miles: 1.609344 };
const inUnits = (units) => (km) => (km < 9.95 * KM_IN[units] ? (km / KM_IN[units]).toFixed(1) : whole(km / KM_IN[units]));
export const distance = (km, units) => `${inUnits(units)(km)} ${units}`;

// A battery's figures. Each gives its text, and perhaps an interval.
export const BATTERY_FACTS = {
  Consumption: ({ wh_per_km: use, units }) => [use && `${figure(use * KM_IN[units])} Wh/${units.replace(/s$/, "")}`],
  "Energy left": (asset) => likely(asset.energy_wh, figure, " Wh"),
  Health: (asset) => likely(asset.estimate.health, percent),
  Cycles: ({ cycles }) => [cycles < 10 ? cycles.toFixed(1) : whole(cycles)],
  "Cycles left": (asset) => likely(asset.life_cycles, whole),
};

export const PLAN_FACTS = {
  "Distance left": ({ distance_km: km }, units) => [km && distance(km, units)],
  "Timed legs left": ({ duration_s: seconds }) => [seconds && span(seconds, "s")],
  "Charge on arrival": ({ soc }) => (soc ? likely(soc, percent) : []),
};

const DRIFTED = { remaining: "the time left", soc: "the charge", value: "the condition", wear: "the life used", pace: "the pace of wear", capacity_ah: "the capacity", wh_per_km: "the consumption" };
const REASONS = {
  first: "there was none",
  age: "the one before had reached its greatest age",
  outlived: "the asset had outlasted the one before",
  always: "the model predicts at every sample",
  stopped: "the asset went out of use",
  resumed: "the asset came back into use",
  load: "the load stepped to a new level",
  onset: "wear began to show",
  flat: "the readings showed no wear",
  doubt: "the trust in the readings changed",
  readings: "misread samples were taken back",
  clock: "the clock changed",
  settings: "the settings changed",
  model: "another model took over",
};

// What follows "because".
export function whyPredicted({ reason, mismatch }) {
  if (reason === "mismatch") return `${DRIFTED[mismatch] ?? `the ${spaced(mismatch ?? "estimate")}`} had stopped matching`;
  return REASONS[reason] ?? `of the event "${spaced(reason)}"`;
}

// The replacement advice: its words, their tone, and the facts behind them.
export function advice({ t, maintenance, time_unit: unit, event }) {
  const { action, replace_at: when, risk, cost_rate: cost, run_to_failure_cost_rate: unplanned } = maintenance;
  const rate = (value) => value && `${figure(unit === "s" ? 3600 * value : value)} per ${unit === "s" ? "h" : unit}`;
  const runToEnd = [`Cost if run to ${spaced(event)}`, rate(unplanned)];
  if (action === "wait") return ["No replacement pays within the horizon", "", []];
  if (action === "run_to_failure") return [`Running to ${spaced(event)} is cheapest`, "", [runToEnd]];
  const left = when - t;
  const costs = [["Cost if replaced as advised", rate(cost)], runToEnd];
  if (left <= 0) return ["Replace now", "bad", costs];
  const first = [`Risk of ${spaced(event)} first`, risk < 0.001 ? "Under 0.1%" : `${(100 * risk).toFixed(1)}%`];
  return [`Replace in ${span(left, unit)} of use`, "", [first, ...costs]];
}

// The words and their tone. A prediction's paths cannot show that anything is certain.
export function chance({ probability }) {
  if (probability === null) return ["The chance of arriving is not yet known", ""];
  const share = probability > 0.99 ? "Over 99%" : probability < 0.01 ? "Under 1%" : percent(probability);
  return [`${share} likely to arrive`, probability >= SAFE ? "good" : probability >= AT_RISK ? "warn" : "bad"];
}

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

function rangeLeft({ range_km: { low, median, high }, units, status }) {
  const [least, likeliest, most] = [low, median, high].map((km) => (km === null ? null : distance(km, units)));
  let interval = `Very likely at least ${least}, and perhaps much more.`;
  if (most) interval = least === most ? `95% likely to be close to ${least}.` : `95% likely between ${inUnits(units)(low)} and ${most}.`;
  return { short: likeliest, headline: `About ${likeliest} ${status === "stale" ? "was left" : "left"}`, interval };
}

// What is left, the most wanted first: a vehicle's range, and the time.
// Each has `short` for the list, and `headline` with its `interval` for the asset's own view.
export function whatIsLeft(asset) {
  const hasRange = asset.status !== "failed" && Number.isFinite(asset.range_km?.median);
  return hasRange ? [rangeLeft(asset), timeLeft(asset)] : [timeLeft(asset)];
}

function timeLeft(asset) {
  const { status, remaining, time_unit: unit, event, horizon } = asset;
  if (status === "charging" && Number.isFinite(asset.to_full?.median)) return timeToFull(asset);
  if (status === "failed") {
    const short = event === "end_of_discharge" ? "Empty" : "Failed";
    return { short, headline: short, interval: `It has reached ${spaced(event)}.` };
  }
  if (asset.misread) return { short: "Unknown", headline: "Time left is unknown", interval: "Its samples come in a wrong unit or with a wrong sign." };
  if (!remaining) return { short: "–", headline: "No prediction yet", interval: "The first comes after a few samples in use." };
  const [low, median, high] = [remaining.low, remaining.median, remaining.high].map((x) => (x === null ? null : span(x, unit)));
  if (asset.trend === false && low) return { short: "No trend", headline: "No trend yet", interval: `From its age alone, very likely at least ${low} of use, and perhaps much more.` };
  let interval = `${title(event)} is unlikely within the prediction's horizon.`;
  if (high) interval = low === high ? `95% likely to be close to ${low} of use.` : `95% likely between ${low} and ${high} of use.`;
  else if (low) interval = `Very likely at least ${low} of use, and perhaps much more.`;
  if (!median) return { short: "Far off", headline: `Beyond the horizon of ${span(horizon, unit)}`, interval };
  return { short: median, headline: status === "stale" ? `About ${median} was left` : `About ${median} left`, interval };
}
