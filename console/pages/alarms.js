import { get, isOperator, poll, request } from "../api.js";
import { button, h, panel, patch, select, state, table } from "../dom.js";
import * as format from "../format.js";

/** @import { Alarm } from "../types" */

const MOST_SHOWN = 500;

/** @type {Record<string, (alarm: Alarm) => boolean>} */
const FILTERS = { all: () => true, active: (alarm) => alarm.active, unacknowledged: (alarm) => !alarm.acknowledged };

/** @param {{ device?: string, tag?: string | null }} subject */
export const source = ({ device, tag }) => [device, tag].filter(Boolean).join(".");

/**
 * @param {Alarm[]} alarms
 * @param {string} whenEmpty
 * @param {() => unknown} refresh
 */
export function alarmTable(alarms, whenEmpty, refresh) {
  /** @param {Alarm} alarm */
  const acknowledgement = ({ device, tag, level, acknowledged, acknowledged_by }) => {
    if (acknowledged) return h("span", { class: "dim" }, `acknowledged by ${acknowledged_by}`);
    const acknowledge = () => request("POST", "alarms/acknowledge", { device, tag, level }).then(refresh, refresh);
    return isOperator() ? button("Acknowledge", acknowledge) : "unacknowledged";
  };
  return table(
    [
      ["State", "tight", (alarm) => (alarm.active ? state("active", "bad") : state("cleared", "dim"))],
      ["Raised", "tight", (alarm) => format.moment(alarm.raised)],
      ["Source", "", source],
      ["Message", "", ({ message, comment }) => (comment ? `${message} (${comment.user}: ${comment.text})` : message)],
      ["Value", "number", (alarm) => format.value(alarm.value)],
      ["Severity", "number", (alarm) => alarm.severity],
      ["", "number tight", acknowledgement],
    ],
    alarms,
    whenEmpty,
    (alarm) => alarm.active && !alarm.acknowledged && "is-bad",
  );
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 */
export function alarmsPage(root, signal) {
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search", oninput: () => refresh() });
  const filter = select({ "aria-label": "State", onchange: () => refresh() }, Object.keys(FILTERS).map((name) => [name, `Show ${name}`]));
  const list = h("div");
  root.append(panel(["Alarms", search, filter, h("a", { href: "#events?kind=alarm" }, "Past alarms")], list));
  const refresh = poll(signal, async () => {
    /** @type {Alarm[]} */
    const alarms = await get("alarms");
    const found = alarms.filter(FILTERS[filter.value]).filter((alarm) => `${source(alarm)} ${alarm.message}`.toLowerCase().includes(search.value.toLowerCase()));
    const more = found.length > MOST_SHOWN ? [h("p", { class: "empty" }, `And ${found.length - MOST_SHOWN} more; narrow the search.`)] : [];
    const whenEmpty = alarms.length ? "No alarm matches." : "No alarm is active or waits to be acknowledged.";
    patch(list, [alarmTable(found.slice(0, MOST_SHOWN), whenEmpty, () => refresh()), ...more]);
  });
}
