import { get, now, poll, url } from "../api.js";
import { h, panel, patch, state, table } from "../dom.js";
import * as format from "../format.js";
import { alarmTable } from "./alarms.js";

/** @import { Alarm, Device, Line, Status } from "../types" */

const TONES = { online: "good", offline: "bad", programming: "warn", connecting: "dim" };

/** @param {Device} device */
export const deviceState = (device) => state(device.state, TONES[device.state]);

/**
 * @param {string} label
 * @param {string} figure
 * @param {string} detail
 * @param {boolean} isBad
 */
const tile = (label, figure, detail, isBad) =>
  h("section", {}, h("span", { class: "dim" }, label), h("strong", { class: isBad && "bad" }, figure), h("span", { class: "dim" }, detail));

/**
 * @param {Status} status
 * @param {Device[]} devices
 * @param {Alarm[]} alarms
 */
function tiles({ mqtt, history, started, version }, devices, alarms) {
  const online = devices.filter((device) => device.state === "online").length;
  const [tags, badTags] = devices.reduce(([all, bad], device) => [all + device.tags, bad + device.bad_tags], [0, 0]);
  const active = alarms.filter((alarm) => alarm.active).length;
  const backlog = `backlog ${format.count(history.backlog ?? 0)}`;
  const stored = `of ${format.bytes(history.max_bytes)}${history.oldest ? `, ${format.age(now() - Date.parse(history.oldest))} back` : ""}`;
  const loss = history.problem ?? (history.lost_samples > 0 ? `${format.count(history.lost_samples)} samples lost` : null);
  return h(
    "div",
    { class: "tiles" },
    tile("Devices online", `${online} of ${devices.length}`, `${format.count(tags)} tags, ${format.count(badTags)} bad`, online < devices.length),
    tile("Active alarms", String(active), `${alarms.filter((alarm) => !alarm.acknowledged).length} unacknowledged`, active > 0),
    mqtt
      ? tile("MQTT", mqtt.connected ? "connected" : "not connected", mqtt.problem ? `${backlog}; ${mqtt.problem}` : backlog, !mqtt.connected)
      : tile("MQTT", "off", "not configured", false),
    tile("History", format.bytes(history.stored_bytes), loss ?? stored, loss !== null),
    tile("Running for", format.age(now() - Date.parse(started)), `plcgate ${version}`, false),
  );
}

/** @param {Line} line */
function load(line) {
  const bar = h("span", { class: `gauge ${line.slowdown ? "warn" : "dim"}` }, h("span", { style: `width: ${100 * line.load}%` }));
  return [bar, `${Math.round(100 * line.load)} %`];
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 */
export function overviewPage(root, signal) {
  const refresh = poll(signal, async () => {
    /** @type {[Status, Device[], Alarm[]]} */
    const [status, devices, alarms] = await Promise.all([get("status"), get("devices"), get("alarms")]);
    const deviceTable = table(
      [
        ["Device", "", (device) => h("a", { href: url`#tags?device=${device.name}` }, device.name)],
        ["State", "", deviceState],
        ["PLC mode", "", (device) => h("span", { class: !["RUN", "MONITOR", null].includes(device.mode) && "warn" }, device.mode ?? "–")],
        ["Model", "tight", (device) => device.model],
        ["Details", "", (device) => device.reason ?? device.warning ?? h("span", { class: "dim" }, device.identity)],
        ["Tags", "number", (device) => format.count(device.tags)],
        ["Bad", "number", (device) => h("span", { class: device.bad_tags > 0 && "bad" }, format.count(device.bad_tags))],
      ],
      devices,
      "No device is configured yet.",
      (device) => (device.state === "offline" ? "is-bad" : device.warning !== null && "is-warn"),
    );
    /** @type {Map<string, string[]>} */
    const namesByLine = new Map(status.lines.map((line) => [line.name, []]));
    for (const device of devices) namesByLine.get(device.line)?.push(device.name);
    const lineTable = table(
      [
        ["Line", "mono", (line) => line.name],
        ["Devices", "", (line) => namesByLine.get(line.name)?.join(", ")],
        ["Load", "tight", load],
        ["Scan rates", "", (line) => (line.slowdown ? h("span", { class: "warn" }, `overloaded: ${line.slowdown.toFixed(1)} × slower`) : line.counters.scans ? "kept" : "–")],
        ["Requests", "number", (line) => format.count(line.counters.sent)],
        ["Lost", "number", (line) => format.share(line.counters.timed_out, line.counters.sent)],
        ["Damaged", "number", (line) => format.share(line.counters.damaged, line.counters.sent)],
      ],
      status.lines,
      "There is no line.",
    );
    const active = alarms.filter((alarm) => alarm.active).slice(0, 20);
    const alarmPanel = panel(["Active alarms"], alarmTable(active, "None.", () => refresh()));
    patch(root, [tiles(status, devices, alarms), panel(["Devices"], deviceTable), panel(["Lines"], lineTable), alarmPanel]);
  });
}
