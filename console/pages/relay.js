import { get, isEngineer, poll, request, url } from "../api.js";
import { confirmThen } from "../dialog.js";
import { button, h, panel, patch, state, table } from "../dom.js";
import * as format from "../format.js";

/** @import { Offer } from "../types" */

/** @param {Offer} offer */
function endButton({ id, holder }) {
  const question = `End the transfer of ${holder?.user}? A download that is cut off can leave the PLC without a valid program.`;
  return holder && isEngineer() && button("End transfer", () => confirmThen(question, "End transfer", () => request("DELETE", url`relay/${id}`)), "danger");
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 */
export function relayPage(root, signal) {
  poll(signal, async () => {
    const offers = table(
      [
        ["Id", "mono", (offer) => offer.id],
        ["Device", "", (offer) => offer.device],
        ["Model", "", (offer) => offer.model],
        ["Site", "", (offer) => offer.site ?? "here"],
        ["State", "", (offer) => (offer.online ? state("online", "good") : state("offline", "bad"))],
        ["Held by", "", ({ holder }) => (holder ? `${holder.user}, since ${format.moment(holder.since)}` : "–")],
        ["", "number tight", endButton],
      ],
      /** @type {Offer[]} */ (await get("relay")),
      "No device has a relay_id.",
      (offer) => offer.holder !== null && "is-warn",
    );
    const hint = h("span", { class: "dim mono" }, `plcgate relay connect ${location.hostname}:PORT ID --user NAME --serial COM5`);
    patch(root, [panel(["Program transfer", hint], offers)]);
  });
}
