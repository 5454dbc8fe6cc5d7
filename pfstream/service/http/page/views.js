// The fleet's list and one asset's view.

import { isAhead, plot } from "./plots.js";
import { BATTERY_FACTS, PLAN_FACTS, advice, alertsOn, chance, counted, element, fill, level, say, showStatus, spaced, span, title, whatIsLeft } from "./words.js";

const BAD_NEWS = /refused|missing|wrong|fault|raised|fail(?!ure_cleared)|end_of/;
export const $ = (id) => document.getElementById(id);

function newRow() {
  const cells = [element("b"), element("b"), element("span"), element("span", "muted")];
  return element("li", "", element("a", "", ...cells));
}

function levelOf({ estimate, watched }) {
  return estimate?.[watched] ? level(watched, estimate[watched].mean) : null;
}

// Rows are kept and refilled, so that a tap or the keyboard's focus outlives an update.
export function showFleet(assets, shown) {
  const list = $("fleet");
  while (list.children.length > assets.length) list.lastChild.remove();
  assets.forEach((asset, k) => {
    const link = (list.children[k] ?? list.appendChild(newRow())).firstChild;
    const [name, left, status, estimate] = link.children;
    link.href = `#${new URLSearchParams({ asset: asset.asset })}`;
    link.title = asset.asset;
    link.ariaCurrent = asset.asset === shown ? "true" : null;
    say(name, asset.asset);
    const [first, second] = asset.status === "stale" ? [] : whatIsLeft(asset);
    say(left, first?.short ?? "–");
    showStatus(status, asset);
    say(estimate, [second?.short, levelOf(asset) && `${title(asset.watched)} ${levelOf(asset)}`].filter(Boolean).join(" · "));
  });
}

function warning(asset) {
  if (asset.retracked != null) return ["warn", `Being tracked again from the journal: ${Math.floor(100 * asset.retracked)}% is done. These are its last figures.`];
  if (asset.misread) return ["bad", asset.misread.map(({ message }) => `Misread: ${message}.`).join(" ")];
  const silence = asset.silent_seconds === null ? "a while" : span(asset.silent_seconds, "s");
  const faults = asset.sensor_faults ?? [];
  const fault = faults.length ? ` Sensor fault: ${faults.join(", ")}. Those readings are set aside, so the figures are less sure.` : "";
  if (asset.status === "stale") return ["warn", `Stale: no sample for ${silence}. These are its last figures.${fault}`];
  const alerts = asset.status === "failed" ? [] : alertsOn(asset);
  return alerts.length ? ["bad", `Alert: ${alerts.map(spaced).join(", ")}${fault && "."}${fault}`] : ["warn", fault.trim()];
}

function arrival({ arrived }) {
  const when = new Date(1000 * arrived), isToday = when.toDateString() === new Date().toDateString();
  return isToday ? when.toLocaleTimeString() : when.toLocaleDateString();
}

export function eventRow({ name, message, repeats }, { event }, when) {
  const time = element("span", "muted", when);
  // A battery that runs empty has not broken.
  const isCutOff = name === "failure_reached" && event === "end_of_discharge";
  const [tone, label] = isCutOff ? ["warn", "cut-off reached"] : [BAD_NEWS.test(name) ? "bad" : "", spaced(name)];
  const kind = element("span", `badge ${tone}`, label);
  return element("li", "", time, kind, element("span", "", repeats > 1 ? `${message} (${repeats} times)` : message));
}

export function fact([name, value, interval]) {
  return element("div", "", element("dt", "", name), element("dd", "", value, interval ? element("small", "", ` (${interval})`) : ""));
}

// A card with one sentence in its tone, and the facts that are known.
function showAnswer(card, [text, tone, facts]) {
  const sentence = card.querySelector(".answer");
  say(sentence, text);
  sentence.className = `answer ${tone}`;
  fill(card.querySelector("dl"), facts.filter(([, value]) => value).map(fact));
}

function showPlan({ plan, units }) {
  $("plan").hidden = plan?.status !== "following";
  if ($("plan").hidden) return;
  showAnswer($("plan"), [...chance(plan), Object.entries(PLAN_FACTS).map(([name, read]) => [name, ...read(plan, units)])]);
}

function showAdvice(asset) {
  $("advice").hidden = !(isAhead(asset) && asset.maintenance);
  if (!$("advice").hidden) showAnswer($("advice"), advice(asset));
}

export function showAsset(asset) {
  $("asset").hidden = !asset;
  if (!asset) return;
  const [{ headline, interval }, second] = whatIsLeft(asset), [tone, text] = warning(asset);
  $("asset").classList.toggle("stale", asset.status === "stale");
  $("asset").classList.toggle("charge", Boolean(asset.trail?.is_charge));
  say($("name"), asset.asset);
  showStatus($("status"), asset);
  say($("left"), headline);
  say($("interval"), interval);
  $("second").hidden = !second;
  say($("second").firstChild, second?.headline ?? "");
  say($("second").lastChild, second?.interval ?? "");
  say($("warning"), text);
  Object.assign($("warning"), { hidden: !text, className: `notice ${tone}` });
  const facts = [
    [title(asset.watched ?? "state"), levelOf(asset)],
    ...("cycles" in asset && !asset.misread ? Object.entries(BATTERY_FACTS).map(([name, read]) => [name, ...read(asset)]) : []),
    ["Moved most by", asset.drivers?.length > 1 && asset.drivers.slice(0, 3).map(({ name }) => name).join(", ")],
    ["Samples", asset.samples.toLocaleString("en")],
    ["Predictions", asset.predictions.toLocaleString("en")],
    ["Model", asset.model],
  ].filter(([, value]) => value);
  fill($("facts"), facts.map(fact));
  fill($("events"), asset.events.length ? asset.events.map((event) => eventRow(event, asset, arrival(event))) : [element("li", "muted", "None since the daemon started. Any earlier ones are under History.")]);
  showPlan(asset);
  showAdvice(asset);
  plot(asset);
}

export function countOf(listed, hasMore, total, isSearch) {
  if (isSearch) return `${hasMore ? "Over " : ""}${listed} of ${counted(total, "asset")} found`;
  return hasMore ? `The ${listed} most urgent of ${counted(total, "asset")}` : `${counted(total, "asset")}, most urgent first`;
}
