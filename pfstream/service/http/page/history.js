// An asset's past: its record, its runs and lives, and the history of a range that the visitor picks.

import { Chart, blank, extent, timeAxis } from "./chart.js";
import { $, eventRow, fact } from "./views.js";
import { SECONDS, counted, element, figure, fill, say, span, title } from "./words.js";

// The history is large and changes slowly, so it is asked for less often than the present state.
const PERIOD_MS = 5000, ROWS = 10;
const SPANS = { "Last hour": 3600, "Last day": 86400, "Last week": 7 * 86400, "Last 30 days": 30 * 86400, "Last year": 365 * 86400 };
const CYCLE_SPANS = { "Last 10 cycles": 10, "Last 100 cycles": 100, "Last 1,000 cycles": 1000 };
// A clock that is past 2001 in Unix seconds is taken to tell the date.
const isDate = (t, unit) => t * SECONDS[unit] > 1e9 && t * SECONDS[unit] < 1e11;
const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`);

// `pick` is a life or a run, as the query that selects it. It overrides the picker.
let name, pick, past, asked, askedAt, runRows, eventRows;

function when(t, unit) {
  if (t === null) return "–";
  if (isDate(t, unit)) return new Date(1000 * t * SECONDS[unit]).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  return unit in SECONDS ? `${figure(t, 7)} ${unit}` : `${unit} ${figure(t, 7)}`;
}

function begin(asset) {
  [name, pick, past, asked, runRows, eventRows] = [asset.asset, null, null, null, ROWS, ROWS];
  $("span").replaceChildren();
  $("from").value = $("to").value = "";
}

function offerSpans({ t, time_unit: unit }) {
  const spans = unit in SECONDS ? Object.entries(SPANS).map(([text, seconds]) => [text, seconds / SECONDS[unit]]) : Object.entries(CYCLE_SPANS);
  const choices = [["All", "all"], ...spans, ["Between…", "between"]];
  fill($("span"), choices.map(([text, value]) => new Option(text, value)));
  const type = isDate(t, unit) ? "datetime-local" : "number";
  for (const input of [$("from"), $("to")]) if (t !== null && input.type !== type) input.type = type;
}

function bound(input, unit) {
  return input.value && input.type !== "number" ? new Date(input.value) / 1000 / SECONDS[unit] : input.value;
}

function selection({ t, time_unit: unit }) {
  const choice = $("span").value;
  if (pick || choice === "all") return pick ?? {};
  if (choice === "between") return { from: bound($("from"), unit), to: bound($("to"), unit) };
  return t === null ? {} : { from: t - choice, to: t };
}

export async function readPast(asset, get) {
  if (asset.asset !== name) begin(asset);
  offerSpans(asset);
  const query = new URLSearchParams({ id: name, ...selection(asset) });
  const question = JSON.stringify([name, pick, $("span").value, $("from").value, $("to").value, asset.status]);
  if (question === asked && Date.now() - askedAt < PERIOD_MS) return past;
  const [history, record] = await Promise.all([get(`assets/-/history?${query}`), get(`assets/-/record?${new URLSearchParams({ id: name })}`)]);
  [asked, askedAt, past] = [question, Date.now(), history && record && { history, record }];
  return past;
}

function showRecord(record, asset) {
  const noun = asset.event === "end_of_discharge" ? "discharge" : "run", fleet = record.fleet[asset.model];
  const verdict = record.intervals_missing ? "The intervals keep missing" : `The 95% interval held for ${percent(record.coverage)} of answers`;
  say($("verdict"), record.runs ? verdict : `No ${noun} has been judged yet`);
  $("verdict").className = record.intervals_missing ? "bad" : record.runs ? "" : "muted";
  const brief = ({ runs, error, coverage }) => [`${percent(error)} error, ${percent(coverage)} held`, counted(runs, noun)];
  const facts = record.runs ? [["Judged", counted(record.runs, noun)], ["Mean error", `${percent(record.error)} of a ${noun}`], ["Intervals held", percent(record.coverage)]] : [];
  const models = Object.entries(record.models);
  if (models.length > 1) facts.push(...models.map(([model, tally]) => [`With ${model}`, ...brief(tally)]));
  if (fleet?.runs > (record.models[asset.model]?.runs ?? 0)) facts.push([`All assets with ${asset.model}`, ...brief(fleet)]);
  fill($("record").querySelector("dl"), facts.map(fact));
}

function picker(field, number) {
  const button = element("button", "", String(number));
  Object.assign(button, { type: "button", name: field, value: number, ariaLabel: `Show ${field} ${number}` });
  return button;
}

function runRow(run, asset) {
  const unit = run.time_unit ?? asset.time_unit, isBattery = asset.event === "end_of_discharge";
  const stopped = run.went_on ? `went on past ${isBattery ? "the cut-off" : "a failure"}` : run.counts ? "outlived" : "stopped early";
  const judged = run.answers.filter(({ held }) => held !== null), held = judged.filter((answer) => answer.held).length;
  const outcomes = { ended: isBattery ? "empty" : "failed", stopped, running: "running" };
  const cells = [
    picker("run", run.run), picker("life", run.life), when(run.t, unit), run.used === null ? "–" : span(run.used, unit), outcomes[run.outcome],
    percent(run.error), judged.length ? element("span", `badge ${held === judged.length ? "good" : 2 * held < judged.length ? "bad" : "warn"}`, `${held} of ${judged.length}`) : "–",
  ];
  return element("tr", "", ...cells.map((cell) => element("td", "", cell)));
}

// The states on one clock: in one unit, and with a life whose clock starts again placed after the one before.
function inSequence(states, unit) {
  const found = [];
  let shift = 0;
  for (const state of states) {
    const own = state.time_unit ?? unit, scale = own === unit ? 1 : SECONDS[own] / SECONDS[unit], last = found.at(-1);
    if (!scale) continue; // cycles have no length
    const t = state.t * scale;
    if (last && last.life !== state.life && (t + shift < last.t || last.time_unit !== state.time_unit)) shift = last.t - t;
    found.push({ ...state, t: t + shift, scale, isMoved: shift !== 0 });
  }
  return found;
}

// Rows of [t, low, middle, high], in stretches. One ends with a life, or where the clock goes back.
function stretches(states, band) {
  const found = [];
  let last;
  for (const state of states) {
    const figures = band(state);
    if (figures && (!last || last.life !== state.life || last.t > state.t)) found.push([]);
    if (figures) found.at(-1).push([state.t, ...figures]);
    last = figures && state;
  }
  return found;
}

function draw(id, heading, states, band, unit, label) {
  const svg = $(id).querySelector("svg"), parts = stretches(states, band), rows = parts.flat();
  say($(id).querySelector("h2"), heading);
  svg.setAttribute("aria-label", heading);
  if (!svg.getBoundingClientRect().width) return;
  if (!rows.length) return blank(svg, "Nothing in this range");
  // Times count from the first state, since a date makes a poor tick.
  const times = states.map(({ t }) => t), first = Math.min(...times);
  const axis = timeAxis([0, Math.max(...times) - first || 1], unit);
  const origin = states.some(({ isMoved }) => isMoved) ? ", lives end to end" : ` after ${when(first, unit)}`;
  const caption = axis.caption.split(" ")[0] + origin;
  // A few wide early intervals must not flatten all the rest.
  const [least, most] = extent(rows.map((row) => row[2]), 1), [low, high] = extent(rows.flatMap((row) => row.slice(1)));
  const values = [Math.max(low, least), Math.min(high, most)], within = (value) => Math.min(Math.max(value ?? Infinity, values[0]), values[1]);
  const chart = new Chart(svg, { ...axis, caption, now: -1, zero: "0" }, values, label);
  for (const part of parts) chart.fan(id === "was-left" ? "ahead" : "past", part.map(([t, ...figures]) => [t - first, ...figures.map(within)]));
}

function drawCharts(history, asset) {
  const unit = history.time_unit ?? asset.time_unit, states = inSequence(history.states ?? [], unit);
  // An earlier life may have had another kind of model.
  const names = Object.keys(states.at(-1)?.estimate ?? {}), watched = names.includes(asset.watched) ? asset.watched : (names[0] ?? asset.watched);
  const estimate = ({ estimate: { [watched]: it } }) => it && [it.low, it.mean, it.high];
  draw("was", `${title(watched ?? "state")}, with 95% band`, states, estimate, unit, watched === "soc" ? percent : undefined);
  const { size, caption } = timeAxis([0, Math.max(0, ...states.map((state) => (state.remaining?.median ?? 0) * state.scale))], unit);
  const left = ({ remaining: it, run, scale }) => run && Number.isFinite(it?.median) && [it.low, it.median, it.high].map((x) => x && (x * scale) / size);
  draw("was-left", `What it said was left (${caption.split(" ")[0]})`, states, left, unit);
}

function showList(id, items, rows, toRow, none) {
  fill($(id), items.length ? items.slice(-rows).reverse().map(toRow) : [none]);
  $(`more-${id}`).hidden = items.length <= rows;
}

export function showPast(asset, news) {
  $("record").hidden = $("past").hidden = !(asset && news);
  if (!(asset && news)) return;
  const { error = "", runs = [], events = [] } = news.history;
  showRecord(news.record, asset);
  $("span").hidden = Boolean(pick);
  $("between").hidden = Boolean(pick) || $("span").value !== "between";
  $("picked").hidden = !pick;
  say($("picked"), pick ? `${title(Object.entries(pick)[0].join(" "))} ✕` : "");
  $("bad-range").hidden = !error;
  say($("bad-range"), error && `${error}.`);
  drawCharts(news.history, asset);
  showList("runs", runs, runRows, (run) => runRow(run, asset), element("tr", "", Object.assign(element("td", "muted", "None in this range."), { colSpan: 7 })));
  showList("log", events, eventRows, (event) => eventRow(event, asset, when(event.t, event.time_unit ?? asset.time_unit)), element("li", "muted", "None in this range."));
}

export function listenToPast(refresh) {
  $("span").onchange = $("from").onchange = $("to").onchange = refresh;
  $("picked").onclick = () => { pick = null; refresh(); };
  $("more-runs").onclick = () => { runRows += 5 * ROWS; refresh(); };
  $("more-log").onclick = () => { eventRows += 5 * ROWS; refresh(); };
  $("runs").onclick = ({ target }) => {
    if (target.tagName !== "BUTTON") return;
    pick = { [target.name]: target.value };
    refresh();
  };
}
