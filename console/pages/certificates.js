import { get, poll, request, url } from "../api.js";
import { confirmThen } from "../dialog.js";
import { button, panel, patch, state, table } from "../dom.js";

/** @import { Certificate } from "../types" */

/** @param {Certificate} certificate */
function decision({ thumbprint, subject, trusted }) {
  const [label, question] = trusted
    ? ["Reject", `Refuse ${subject} from its next connection on?`]
    : ["Trust", `Let ${subject} connect? Anybody can choose a name, so compare the thumbprint with the client's own:\n${thumbprint}`];
  return button(label, () => confirmThen(question, label, () => request("PUT", url`certificates/${thumbprint}`, { trusted: !trusted })));
}

/**
 * @param {HTMLElement} root
 * @param {AbortSignal} signal
 */
export function certificatesPage(root, signal) {
  poll(signal, async () => {
    const certificates = table(
      [
        ["State", "tight", ({ trusted }) => (trusted ? state("trusted", "good") : state("rejected", "warn"))],
        ["Client", "", ({ subject }) => subject],
        ["Thumbprint", "mono", ({ thumbprint }) => thumbprint],
        ["Expires", "tight", ({ expires }) => expires],
        ["", "number tight", decision],
      ],
      /** @type {Certificate[]} */ (await get("certificates")),
      "No client has shown a certificate yet. Connect once with encryption: the client is refused, and appears here.",
    );
    patch(root, [panel(["OPC UA client certificates"], certificates)]);
  });
}
