// A small SVG chart, drawn at the size that it has on the screen.

import { SECONDS, figure } from "./words.js";

const MARGIN = { top: 14, right: 8, bottom: 34, left: 46 };
const TIME_UNITS = [["years", 365.25 * 86400], ["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1]];

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power * most >= high - low);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step + 0);
}

export function extent(values, padding = 0.06) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return [0, 1];
  const low = Math.min(...known), high = Math.max(...known), size = Math.max(Math.abs(low), Math.abs(high));
  const room = high - low > 1e-6 * size ? padding * (high - low) : 0.1 * size || 1;
  return [low - room, high + room];
}

export function blank(svg, reason) {
  svg.replaceChildren();
  shape(svg, "text", { class: "empty", x: "50%", y: "50%", "text-anchor": "middle" }, reason);
}

// An axis of times that count from now. `activity` is what the time is spent on.
export function timeAxis([first, last], unit, activity = "use") {
  const reach = Math.max(-first, last) * SECONDS[unit];
  const [name, seconds] = TIME_UNITS.find(([, size]) => reach >= 3 * size) ?? TIME_UNITS.at(-1);
  const [caption, size] = unit in SECONDS ? [`${name} of ${activity}`, seconds / SECONDS[unit]] : [`${unit}s`, 1];
  return { range: [first, last], size, caption: `${caption} from now`, now: 0, zero: "now" };
}

export class Chart {
  constructor(svg, axis, values, label = (value) => figure(value, 6)) {
    const { width, height } = svg.getBoundingClientRect();
    const levels = ticks(...values, 6), times = axis.range;
    this.svg = svg;
    this.left = Math.max(MARGIN.left, ...levels.map((value) => 7 * label(value).length + 8));
    this.right = width - MARGIN.right;
    this.bottom = height - MARGIN.bottom;
    this.x = (time) => this.left + ((time - times[0]) / (times[1] - times[0])) * (this.right - this.left);
    this.y = (value) => this.bottom - ((value - values[0]) / (values[1] - values[0])) * (this.bottom - MARGIN.top);
    svg.replaceChildren();
    for (const value of levels) {
      const y = this.y(value);
      shape(svg, "line", { class: "grid", x1: this.left, x2: this.right, y1: y, y2: y });
      shape(svg, "text", { x: this.left - 7, y: y + 4, "text-anchor": "end" }, label(value));
    }
    this.#axis(axis);
  }

  #axis({ range: [first, last], size, caption, now, zero }) {
    for (const tick of ticks(first / size, last / size, Math.max((this.right - this.left) / 48, 2))) {
      const x = this.x(tick * size), text = tick ? figure(tick, 6).replace("-", "−") : zero;
      shape(this.svg, "text", { x, y: this.bottom + 15, "text-anchor": x > this.right - 10 ? "end" : "middle" }, text);
    }
    const x = this.x(now);
    if (first <= now && now <= last) shape(this.svg, "line", { class: "now", x1: x, x2: x, y1: MARGIN.top, y2: this.bottom });
    const middle = { x: (this.left + this.right) / 2, y: this.bottom + 31, "text-anchor": "middle" };
    shape(this.svg, "text", middle, caption);
  }

  #path(className, points, end = "") {
    const known = points.filter(([, value]) => value !== null);
    const places = known.map(([time, value]) => `${this.x(time).toFixed(1)},${this.y(value).toFixed(1)}`);
    if (places.length) shape(this.svg, "path", { class: className, d: `M${places[0]}L${places.join("L")}${end}` });
  }

  // Rows of [time, value].
  line(style, rows) {
    this.#path(`line ${style}`, rows);
  }

  // Rows of [time, low, middle, high].
  fan(style, rows) {
    const edge = (column) => rows.map((row) => [row[0], row[column]]);
    this.#path(`band ${style}`, [...edge(1), ...edge(3).reverse()], "Z");
    this.line(style, edge(2));
  }

  // Rows of [start, end, height].
  bars(style, rows) {
    this.#path(`bars ${style}`, rows.flatMap(([start, end, top]) => [[start, 0], [start, top], [end, top], [end, 0]]), "Z");
  }

  limit(value, text = "") {
    const y = this.y(value);
    shape(this.svg, "line", { class: "limit", x1: this.left, x2: this.right, y1: y, y2: y });
    shape(this.svg, "text", { class: "limit-label", x: this.left + 4, y: y + (y > this.bottom - 16 ? -5 : 13) }, text);
  }

  mark(time, value, text) {
    shape(shape(this.svg, "circle", { class: "mark ahead", cx: this.x(time), cy: this.y(value), r: 4 }), "title", {}, text);
  }
}
