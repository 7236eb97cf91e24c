// Only the rows in view are fetched and drawn, so the page is as quick with 100,000 tags as with ten.

import { get, isEngineer, isOperator, now, poll, request, url } from "../api.js";
import { confirmThen, entered, openDialog } from "../dialog.js";
import { button, h, panel, patch, select, spacer, state } from "../dom.js";
import * as format from "../format.js";
import { editTag } from "../forms.js";
import { addToTrend } from "./trends.js";

/** @import { Device, Tag } from "../types" */

const ROW_HEIGHT = 36;
const SPARE_ROWS = 30;

/** @param {Tag} tag */
const isText = (tag) => /^(w?(string|chars)\[\d+\]|w?char|l?tod|date|dtl?|ldt)$/.test(tag.type);

/**
 * The value with all its digits, so that writing it back changes nothing. Large integers are held as texts.
 * @param {Tag} tag
 */
function editable({ type, value }) {
  if (!Array.isArray(value)) return String(value ?? "");
  return /^([iu]64|ltime)\[/.test(type) ? `[${value.join(",")}]` : JSON.stringify(value);
}

/** @param {Tag} tag */
function askToWrite(tag) {
  const [name, unit] = [`${tag.device}.${tag.name}`, tag.unit ? ` ${tag.unit}` : ""];
  const input =
    tag.type === "bool"
      ? select({ name: "value" }, [["true", "true (on)"], ["false", "false (off)"]], String(tag.value ?? false))
      : h("input", { name: "value", autocomplete: "off", required: !isText(tag), value: editable(tag) });
  const limits = [tag.min !== null && `from ${tag.min}`, tag.max !== null && `up to ${tag.max}`].filter(Boolean).join(" ");
  /** @param {HTMLFormElement} form */
  const run = async (form) => {
    const json = isText(tag) ? JSON.stringify(entered(form, "value")) : entered(form, "value");
    const question = `Write ${json}${unit} to ${name} (${tag.address})? This acts on the machine.`;
    confirmThen(question, "Write", () => request("PUT", url`tags/${tag.device}/${tag.name}`, json));
  };
  openDialog(name, [h("label", {}, `New value (${[tag.type, limits + unit].filter(Boolean).join(", ")})`, input)], { label: "Next", run });
}

/** @param {Tag} tag */
function row(tag) {
  const isBad = tag.quality === "bad" && tag.access !== "wo";
  const canTrend = tag.history && !isText(tag) && !tag.type.includes("[");
  const value = format.value(tag.value);
  return h(
    "div",
    { class: isBad ? "row is-bad" : "row" },
    h("span", { title: tag.description ?? tag.name }, h("span", { class: "dim" }, `${tag.device}.`), tag.name),
    h("span", { class: "mono dim wide" }, tag.address),
    h("span", { class: "dim wide" }, tag.type),
    h("span", { class: "number", title: value }, h("span", { class: "value" }, value), tag.unit && h("span", { class: "dim" }, ` ${tag.unit}`)),
    h("span", { title: tag.reason }, tag.reason ? state(tag.reason, isBad ? "bad" : "dim") : state("good", "good")),
    h("span", { class: "number dim", title: format.moment(tag.ts) }, format.age(now() - Date.parse(tag.ts))),
    h(
      "span",
      { class: "actions" },
      tag.access !== "ro" && isOperator() && button("Write", () => askToWrite(tag)),
      canTrend && button("Trend", () => addToTrend(`${tag.device}.${tag.name}`)),
      isEngineer() && button("Edit", () => editTag([tag.device], tag.name)),
    ),
  );
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 * @param {URLSearchParams} params
 */
export function tagsPage(root, signal, params) {
  const startOver = () => {
    viewport.scrollTop = 0;
    refresh();
  };
  const search = h("input", { type: "search", placeholder: "Search names, addresses, descriptions", "aria-label": "Search", oninput: startOver });
  const asked = params.get("device") ?? "";
  const device = select({ "aria-label": "Device", onchange: startOver }, [[asked, asked || "All devices"]]);
  const onlyBad = h("input", { type: "checkbox", onchange: startOver });
  const [total, extent, rows] = [h("span", { class: "dim" }), h("div"), h("div", { class: "rows" })];
  const viewport = h("div", { class: "viewport", onscroll: () => refresh() }, rows, extent);
  const headings = [["Tag"], ["Address", "wide"], ["Type", "wide"], ["Value", "number"], ["Quality"], ["Changed", "number"]];
  const deviceNames = () => (device.value ? [device.value] : [...device.options].map((option) => option.value).filter(Boolean));
  const add = isEngineer() && button("Add tag", () => editTag(deviceNames()), "primary");
  root.append(
    panel(
      ["Tags", search, device, h("label", { class: "inline" }, onlyBad, "Bad only"), spacer(), total, add],
      h("div", { class: "row heading" }, headings.map(([text, style]) => h("span", { class: style }, text))),
      viewport,
    ),
  );

  let hasDevices = false;
  const refresh = poll(signal, async () => {
    if (!hasDevices) {
      const names = /** @type {Device[]} */ (await get("devices")).map(({ name }) => name);
      device.replaceChildren(...["", ...names].map((name) => h("option", { value: name, selected: name === asked }, name || "All devices")));
      hasDevices = true;
    }
    const first = Math.max(0, Math.floor(viewport.scrollTop / ROW_HEIGHT) - SPARE_ROWS);
    const limit = Math.ceil(viewport.clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS;
    const quality = onlyBad.checked ? "bad" : "";
    const { data, headers } = await request("GET", url`tags?search=${search.value}&device=${device.value}&quality=${quality}&offset=${first}&limit=${limit}`);
    const count = Number(headers.get("x-total-count"));
    total.textContent = `${format.count(count)} ${count === 1 ? "tag" : "tags"}`;
    extent.style.height = `${count * ROW_HEIGHT}px`;
    rows.style.top = `${first * ROW_HEIGHT}px`;
    patch(rows, count ? data.map(row) : [h("p", { class: "empty" }, "No tag matches.")]);
  }, 500);
}
