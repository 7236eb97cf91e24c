import { get, poll } from "../api.js";
import { h, panel, patch, spacer, table } from "../dom.js";
import * as format from "../format.js";
import { deviceState } from "./overview.js";

/** @import { Block, Device } from "../types" */

/** @param {Block} block */
function period({ period_ms: millis }) {
  if (millis === null) return "–";
  return millis < 10000 ? `${Math.round(millis)} ms` : `${Math.round(millis / 1000)} s`;
}

/** @param {Device} device */
function devicePanel(device) {
  const blocks = table(
    [
      ["Block", "", (block) => [h("span", { class: "mono" }, block.range), block.demoted && h("div", { class: "bad" }, `Demoted: ${block.demoted}`)]],
      ["Scan", "tight", (block) => (/^\d+$/.test(block.scan) ? `class ${block.scan}` : block.scan)],
      ["Period", "number tight", period],
      ["Tags", "number tight", (block) => format.count(block.tags)],
      ["Sent", "number tight", (block) => format.count(block.counters.sent)],
      ["Answered", "number tight", (block) => format.count(block.counters.answered)],
      ["Timed out", "number tight", (block) => format.count(block.counters.timed_out)],
      ["Damaged", "number tight", (block) => format.count(block.counters.damaged)],
      ["Retried", "number tight", (block) => format.count(block.counters.retried)],
    ],
    device.blocks,
    "It has no tag to read.",
    (block) => block.demoted !== null && "is-bad",
  );
  const line = h("span", { class: "dim mono" }, [device.connect, device.serial].filter(Boolean).join(" · "));
  const totals = h("span", { class: "dim" }, `Connects: ${format.count(device.counters.connects)}`);
  return panel([device.name, deviceState(device), line, spacer(), totals], device.reason && h("p", { class: "empty bad" }, device.reason), blocks);
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 */
export function communicationPage(root, signal) {
  poll(signal, async () => {
    /** @type {Device[]} */
    const devices = await get("devices");
    patch(root, devices.length ? devices.map(devicePanel) : [panel(["Communication"], h("p", { class: "empty" }, "No device is configured yet."))]);
  });
}
