// Draws trends as strips above one time axis, each with its own scale. A value holds until the next, so lines are steps.

import * as format from "./format.js";

/** @import { Point } from "./types" */
/** @typedef {{ name: string, colour: string, points: Point[] }} Series */
/** @typedef {{ from: number, to: number, end: number }} Span `end` is the present, past which nothing is drawn. */

const MARGIN = { left: 64, right: 16, top: 24, bottom: 26 };
const TIME_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000].map((s) => 1000 * s);

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Span} span
 * @param {number} x
 */
export function timeAt(canvas, { from, to }, x) {
  const part = (x - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right);
  return Math.round(from + Math.min(1, Math.max(0, part)) * (to - from));
}

/**
 * @param {Point[]} points
 * @param {number} time
 */
export const valueAt = (points, time) => points.findLast(([at]) => at <= time)?.[1] ?? null;

/**
 * Round numbers that take in all of the values.
 * @param {Point[]} points
 */
function valueTicks(points) {
  const values = points.flatMap(([, value]) => value ?? []);
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  if (values.every((value) => value === 0 || value === 1)) return [0, 1];
  const rough = Math.max((high - low) / 4, Math.abs(high) * 1e-6) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const fitting = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const step = high === low || values.every(Number.isInteger) ? Math.max(1, fitting) : fitting;
  const spare = high === low ? 1 : 0;
  const [first, last] = [Math.floor(low / step) - spare, Math.ceil(high / step) + spare];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

/**
 * @param {Span} span
 * @param {number} width
 * @returns {[number, string][]}
 */
function timeTicks({ from, to }, width) {
  const step = TIME_STEPS.find((millis) => (to - from) / millis <= width / 100) ?? to - from;
  const zone = new Date(from).getTimezoneOffset() * 60000;
  const ticks = [];
  for (let time = Math.ceil((from - zone) / step) * step + zone; time <= to; time += step) ticks.push(time);
  const label = (/** @type {number} */ time) => format.clock(time).slice(0, step < 60000 ? 8 : 5);
  return ticks.map((time) => [time, step >= 86400000 || format.clock(time) === "00:00:00" ? format.day(time) : label(time)]);
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Series[]} allSeries
 * @param {Span} span
 * @param {number[]} marked The time under the pointer, or the two ends of a selection.
 */
export function draw(canvas, allSeries, span, marked) {
  const strip = Math.max(110, Math.min(420, (innerHeight - 230 - 42 * allSeries.length) / allSeries.length));
  const [width, height] = [canvas.clientWidth, strip * allSeries.length + MARGIN.bottom];
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  const [rule, dim, gap] = ["--rule", "--dim", "--bad-tint"].map((name) => getComputedStyle(canvas).getPropertyValue(name));
  const right = width - MARGIN.right;
  const x = (/** @type {number} */ time) => MARGIN.left + ((time - span.from) / (span.to - span.from)) * (right - MARGIN.left);
  /** @type {(style: string, left: number, top: number, wide: number, high: number) => void} */
  const box = (style, left, top, wide, high) => Object.assign(pen, { fillStyle: style }).fillRect(left, top, wide, high);
  /** @type {(style: string, align: CanvasTextAlign, text: string, left: number, top: number) => void} */
  const write = (style, align, text, left, top) => Object.assign(pen, { fillStyle: style, textAlign: align }).fillText(text, left, top);

  const times = timeTicks(span, right - MARGIN.left);
  times.filter(([time]) => x(time) < width - 30).forEach(([time, label]) => write(dim, "center", label, x(time), height - 14));
  allSeries.forEach(({ name, colour, points }, index) => {
    const [top, bottom] = [index * strip + MARGIN.top + 6, (index + 1) * strip - 6];
    const ticks = valueTicks(points);
    const y = (/** @type {number} */ value) => bottom - ((value - ticks[0]) / (ticks[ticks.length - 1] - ticks[0])) * (bottom - top);
    const line = new Path2D();
    points.forEach(([time, value], at) => {
      const until = Math.max(time, points[at + 1]?.[0] ?? Math.min(span.to, span.end));
      if (value === null) return box(gap, x(time), top, Math.max(2, x(until) - x(time)), bottom - top);
      line[(points[at - 1]?.[1] ?? null) === null ? "moveTo" : "lineTo"](x(time), y(value));
      line.lineTo(x(until), y(value));
    });
    times.forEach(([time]) => box(rule, Math.round(x(time)), top, 1, bottom - top));
    for (const tick of ticks) {
      box(rule, MARGIN.left, Math.round(y(tick)), right - MARGIN.left, 1);
      write(dim, "right", format.value(tick), MARGIN.left - 8, y(tick));
    }
    write(colour, "left", name, MARGIN.left, top - 13);
    Object.assign(pen, { strokeStyle: colour, lineWidth: 1.6 }).stroke(line);
  });
  if (marked.length === 1) box(dim, x(marked[0]), 0, 1, height - MARGIN.bottom);
  if (marked.length === 2) box("rgb(31 111 178 / 18%)", x(marked[0]), 0, x(marked[1]) - x(marked[0]), height - MARGIN.bottom);
}
