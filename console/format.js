// Numbers and times, as people read them.

/** @param {number} number */
const two = (number) => String(number).padStart(2, "0");

/** @param {string | number} time */
export function clock(time) {
  const date = new Date(time);
  return `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;
}

/** @param {string | number} time */
export function day(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
}

/** @param {string | number} time */
export const moment = (time) => `${day(time)} ${clock(time)}`;

/** @param {number} millis */
export function age(millis) {
  const seconds = Math.max(0, Math.floor(millis / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} d`;
}

/** @param {number} number */
export const count = (number) => number.toLocaleString("en-US");

/**
 * @param {number} part
 * @param {number} whole
 */
export const share = (part, whole) => (part === 0 ? "0 %" : `${((100 * part) / whole).toFixed(2)} %`);

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${Number((size / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {unknown} value */
export function value(value) {
  if (value == null) return "–";
  if (typeof value === "number" && !Number.isInteger(value)) return String(Number(value.toPrecision(9)));
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}
