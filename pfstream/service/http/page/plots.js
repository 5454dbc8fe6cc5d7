// The charts of an asset. Each returns why it has nothing to draw, if so.

import { Chart, blank, extent, timeAxis } from "./chart.js";
import { KM_IN, figure, say, spaced, span, title, whyPredicted } from "./words.js";

const TAIL = 0.025, UNSEEN_TAIL = 0.002;
// The health chart looks ahead by at most this many times the cycles so far, to leave room for the past.
const FURTHEST_AHEAD = 3;
const percent = (share) => `${figure(100 * share)}%`;
export const isAhead = (asset) => asset.forecast && asset.status !== "failed" && asset.trend !== false;

function past({ trail }, ...columns) {
  return trail.age.map((age, k) => [age - trail.age.at(-1), ...columns.map((column) => column[k])]);
}

// A load's fan from now until the event is all but sure. It is of use, so it has no place beside a charge.
function ahead(asset, fan) {
  if (!isAhead(asset) || !fan || asset.trail.is_charge) return [];
  const rows = fan.map(([time, ...band]) => [time - asset.forecast.lasted, ...band]);
  const end = asset.forecast.outlook.at(-1)?.[0] ?? 0;
  const at = (time) => {
    const after = rows.findIndex((row) => row[0] >= time);
    if (after <= 0) return [time, ...rows.at(after).slice(1)];
    const [a, b] = [rows[after - 1], rows[after]];
    return a.map((value, k) => value + ((b[k] - value) * (time - a[0])) / (b[0] - a[0]));
  };
  const last = Math.min(end, rows.at(-1)[0]);
  return last > 0 ? [at(0), ...rows.filter(([time]) => time > 0 && time < last), at(last)] : [];
}

function frame(svg, asset, rows, more, label) {
  const times = extent([0, ...rows.map((row) => row[0])], 0);
  const axis = timeAxis(times, asset.time_unit, asset.trail.is_charge ? "charging" : "use");
  return new Chart(svg, axis, extent([...more, ...rows.flatMap((row) => row.slice(1))]), label);
}

// A PMF over what is left, now that its own axis has reached `now`.
function pmf(svg, { pmf: { start, step, mass }, beyond_horizon: beyond }, now, axisOver) {
  const first = start - now;
  const bins = mass
    .map((p, k) => [Math.max(first + k * step, 0), first + (k + 1) * step, p])
    .filter(([, end]) => end > 0)
    .map(([from, to, p]) => [from, to, (p * (to - from)) / step]);
  const within = bins.reduce((sum, bin) => sum + bin[2], 0), total = within + beyond;
  if (within < 1e-6) return beyond > 0.5 ? "Not within the horizon" : "It has outlasted the prediction";
  let sum = 0;
  const shares = bins.map(([from, to, p]) => [from, to, p / total, sum, (sum += p / total)]);
  const shown = shares.filter((bin) => bin[4] > UNSEEN_TAIL * sum && bin[3] < (1 - UNSEEN_TAIL) * sum);
  const [low, high] = extent([shown[0][0], shown.at(-1)[1]]);
  const top = 1.05 * Math.max(...shown.map((bin) => bin[2]));
  const chart = new Chart(svg, axisOver([Math.max(low, 0), high]), [0, top], percent);
  chart.bars("ahead tail", shown);
  chart.bars("ahead", shown.filter((bin) => bin[4] > TAIL && bin[3] < 1 - TAIL));
}

const noPmf = (asset) => (asset.status === "failed" ? "It has happened" : asset.trend === false ? "No trend yet" : "No prediction yet");

function timePmf(svg, asset) {
  if (!isAhead(asset)) return noPmf(asset);
  // The headline follows the revised distribution, so the chart must too.
  const { revised, lasted } = asset.forecast, axisOver = (range) => timeAxis(range, asset.time_unit);
  return revised ? pmf(svg, revised, 0, axisOver) : pmf(svg, asset.prediction, asset.prediction.t + lasted, axisOver);
}

function rangePmf(svg, asset) {
  if (!isAhead(asset) || !asset.prediction.range_km) return noPmf(asset);
  const axisOver = (range) => ({ range, size: KM_IN[asset.units], caption: `${asset.units} from here`, now: 0, zero: "here" });
  const { covered_km: covered, stretch } = asset.forecast, range = asset.prediction.range_km;
  const stretched = { ...range.pmf, start: stretch * range.pmf.start, step: stretch * range.pmf.step };
  return pmf(svg, { ...range, pmf: stretched }, covered, axisOver);
}

function state(svg, asset) {
  const { trail, watched, threshold } = asset, isCharge = watched === "soc";
  const before = past(asset, trail.low, trail.mean, trail.high);
  const within = (value) => (isCharge && value !== null ? Math.min(Math.max(value, 0), 1) : value);
  const after = (asset.forecast?.outlook ?? []).map(([time, ...band]) => [time, ...band.map(within)]);
  const chart = frame(svg, asset, [...before, ...after], [threshold, isCharge ? 0 : null, trail.is_charge ? 1 : null], isCharge ? percent : undefined);
  if (threshold !== null) chart.limit(threshold, `${spaced(asset.event)} at ${isCharge ? percent(threshold) : figure(threshold)}`);
  chart.fan("ahead", after);
  chart.fan("past", before);
  if (!after.length || asset.remaining?.median == null) return;
  const { low, median } = asset.remaining, level = after.findLast((row) => row[2] !== null)[2];
  chart.line("ahead interval", [[low, level], [after.at(-1)[0], level]]);
  chart.mark(median, level, `${title(asset.event)}, in about ${span(median, asset.time_unit)}`);
}

const loadName = ({ trail, forecast }) => Object.keys(forecast?.loads ?? trail?.loads ?? {})[0];

function load(svg, asset) {
  const name = loadName(asset), measured = asset.trail.loads[name];
  const before = past(asset, measured), after = ahead(asset, asset.forecast?.loads[name]);
  const chart = frame(svg, asset, [...before, ...after], [0]);
  chart.fan("ahead", after);
  chart.line("past", before);
}

function voltage(svg, asset) {
  const { voltage: { low, mean, high }, cut_off: cutOff } = asset.trail, rows = past(asset, low, mean, high);
  const chart = frame(svg, asset, rows, [cutOff]);
  if (cutOff !== null) chart.limit(cutOff, `cut-off at ${figure(cutOff)} V`);
  chart.fan("past", rows);
}

function health(svg, { health_history: history, estimate: { health: now }, cycles, life_cycles: left, end_of_life: level }) {
  if (!now) return "Waiting for a sample";
  const rows = [...history.filter(([then]) => then < cycles), [cycles, now.low, now.mean, now.high]];
  const furthest = Math.max((1 + FURTHEST_AHEAD) * cycles, 1), end = cycles + (left?.median ?? Infinity);
  const isInSight = end > cycles && end <= furthest, latest = Math.min(cycles + (left?.high ?? Infinity), furthest);
  const range = [0, isInSight ? Math.min(latest, 1.25 * end) : Math.max(cycles, 1)];
  // The first intervals are wide, and would flatten the rest, so they are cut to the chart.
  const [bottom, top] = extent([level, now.low, now.high, ...rows.map((row) => row[2])], 0.12);
  const axis = { range, size: 1, caption: "equivalent full cycles", now: cycles, zero: "0" };
  const chart = new Chart(svg, axis, [bottom, top], percent);
  chart.limit(level, `end of life at ${percent(level)}`);
  chart.fan("past", rows.map(([then, ...band]) => [then, ...band.map((value) => Math.min(Math.max(value, bottom), top))]));
  if (!isInSight) return;
  chart.line("ahead interval", [[cycles + left.low, level], [range[1], level]]);
  chart.mark(end, level, `End of life, at about ${figure(end)} cycles`);
}

function match(svg, asset) {
  const { trail, match_threshold: threshold } = asset;
  if (!asset.prediction) return "No prediction yet";
  // It goes back only as far as there is room to mark every prediction.
  const marks = trail.predictions.slice(-Math.ceil(svg.getBoundingClientRect().width / 22));
  const places = marks.map((mark) => [mark.age - trail.age.at(-1), mark.match]);
  const since = marks.length < asset.predictions && places.length ? places[0][0] : -Infinity;
  const rows = [...past(asset, trail.match).filter(([time]) => time >= since), ...places].sort((a, b) => a[0] - b[0]);
  const chart = frame(svg, asset, rows, [threshold - 0.05, 1]);
  chart.limit(threshold);
  chart.line("past", rows);
  places.forEach(([time, value], k) => chart.mark(time, value ?? 1, `Predicted because ${whyPredicted(marks[k])}`));
}

function latestPrediction({ prediction, forecast, time_unit: unit }) {
  if (!prediction) return "";
  const when = forecast.lasted ? `${span(forecast.lasted, unit)} of use ago` : "just now";
  const since = forecast.revised ? " Each reading since has revised the time left." : "";
  return `The latest prediction was made ${when}, because ${whyPredicted(prediction)}.${since}`;
}

export function plot(asset) {
  // How to draw each, its heading, and whether this asset lacks it.
  const plots = {
    range: [rangePmf, "How far it is likely to go", !asset.wh_per_km],
    pmf: [timePmf, `When ${spaced(asset.event ?? "failure")} is likely`],
    state: [state, `${title(asset.watched ?? "state")}, with 95% bands`],
    load: [load, title(loadName(asset) ?? "load"), !asset.trail?.loads[loadName(asset)]],
    voltage: [voltage, "Voltage (V)", !asset.trail?.voltage],
    health: [health, "Health, with 95% band", !asset.health_history],
    match: [match, "Match with the prediction"],
  };
  say(document.querySelector("#match .key .threshold"), String(asset.match_threshold ?? ""));
  say(document.getElementById("why"), latestPrediction(asset));
  for (const [id, [, , isAbsent]] of Object.entries(plots)) document.getElementById(id).hidden = Boolean(isAbsent);
  // The last chart fills its row if it would be alone there.
  document.getElementById("match").classList.toggle("wide", document.querySelectorAll("article > figure:not([hidden])").length % 2 === 1);
  for (const [id, [draw, heading]] of Object.entries(plots)) {
    const svg = document.querySelector(`#${id} svg`);
    say(document.querySelector(`#${id} h2`), heading);
    svg.setAttribute("aria-label", heading);
    if (!svg.getBoundingClientRect().width) continue;
    const reason = asset.trail ? draw(svg, asset) : "Waiting for a sample";
    if (reason) blank(svg, reason);
  }
}
