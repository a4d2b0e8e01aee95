// The list of transfers, a page at a time.

import { get, keepFresh } from "./api.js";
import { amount, ends, isLive, progress, stateOf, waiting } from "./describe.js";
import { byId, enable, html, isEnabled, show } from "./dom.js";
import { time } from "./format.js";

const PAGE_LENGTH = 12;

async function fetchPage(filter, after) {
  if (filter === "at-risk") {
    const ids = (await get("summary")).at_risk;
    const next = (after ?? 0) + PAGE_LENGTH;
    const wanted = ids.slice(after ?? 0, next).map((id) => get(`transfers/${encodeURIComponent(id)}`));
    return { transfers: await Promise.all(wanted), next: next < ids.length ? next : null };
  }
  const states = filter.split(" ").filter(Boolean).map((state) => ["state", state]);
  return get("transfers", [...states, ["limit", PAGE_LENGTH], ["flows", false], ...(after ? [["after", after]] : [])]);
}

function newRow(transfer, open) {
  const name = html("button", { type: "button", class: "link", onclick: () => open(transfer.id) });
  const times = ["Finish", "Deadline"].map((label) => html("td", { "data-label": label }));
  return html("tr", { "data-id": transfer.id }, html("td", {}, name, html("small")), html("td"), html("td"), ...times);
}

function fill(row, transfer) {
  const [what, state, bar, finish, deadline] = row.cells;
  const [word, tone] = stateOf(transfer);
  const note = transfer.reason || waiting(transfer) || (isLive(transfer) && progress(transfer)) || "";
  const share = transfer.state === "done" ? 1 : transfer.size ? transfer.delivered / transfer.size : 0;
  const hasBar = transfer.accepted && transfer.size !== null;
  show(what.firstChild, ends(transfer));
  show(what.lastChild, `${amount(transfer)} · ${transfer.tenant} · ${transfer.id}`);
  show(state, html("b", { class: tone }, word));
  show(bar, hasBar && html("progress", { value: share, class: tone, "aria-label": "In place" }), html("small", { title: note }, note));
  show(finish, time(transfer.finished ?? transfer.expected_finish));
  show(deadline, time(transfer.deadline));
}

/** Returns a function that refreshes the list at once. */
export function startTransfers(open) {
  const body = document.querySelector("#transfers tbody");
  let trail = [null]; // where each page up to this one begins
  let next = null;

  const refresh = keepFresh(async (overtaken) => {
    const page = await fetchPage(byId("filter").value, trail.at(-1));
    if (overtaken()) return;
    // Rows stay the same elements, so that the keyboard's focus stays on its transfer.
    const rows = new Map([...body.rows].map((row) => [row.dataset.id, row]));
    for (const [id, row] of rows) if (!page.transfers.some((transfer) => transfer.id === id)) row.remove();
    page.transfers.forEach((transfer, index) => {
      const row = rows.get(transfer.id) ?? newRow(transfer, open);
      if (body.rows[index] !== row) body.insertBefore(row, body.rows[index] ?? null);
      fill(row, transfer);
    });
    next = page.next;
    byId("no-transfers").hidden = page.transfers.length > 0;
    enable(byId("newer"), trail.length > 1);
    enable(byId("older"), next !== null);
  }, 1);

  function turnTo(newTrail) {
    [trail, next] = [newTrail, null];
    refresh();
  }

  byId("filter").addEventListener("change", () => turnTo([null]));
  byId("older").addEventListener("click", () => next !== null && turnTo([...trail, next]));
  byId("newer").addEventListener("click", (event) => isEnabled(event.target) && trail.length > 1 && turnTo(trail.slice(0, -1)));
  byId("find").addEventListener("submit", (event) => {
    event.preventDefault();
    open(new FormData(event.target).get("id").trim());
  });
  return refresh;
}
