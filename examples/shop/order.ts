// The order form. An order keeps its id until "New order", and the service sells each id once.

import { type NatsConnection, nuid } from "@nats-io/nats-core";
import { CallError, client } from "@msgpipe/msgpipe/contract";
import { shop } from "./contract.ts";
import { type Issue, showIssues, textOf } from "./fields.ts";

export function startOrder(nc: NatsConnection): void {
  const api = client(nc, shop);
  const form = document.querySelector<HTMLFormElement>("#order")!;
  const [buy, newOrder] = form.querySelectorAll("button");
  let id = nuid.next();
  let mayBeSold = false;

  function show(state: "draft" | "sending" | "unconfirmed" | "sold", text: string): void {
    // An order that may be sold cannot be edited: the service would take the edit for a repeat.
    for (const input of form.querySelectorAll("input")) input.readOnly = state !== "draft";
    buy.disabled = state === "sending" || state === "sold";
    newOrder.disabled = state === "sending";
    form.querySelector("output")!.textContent = text;
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    show("sending", "Buying…");
    showIssues(form, []);
    try {
      const { cents } = await api.call("shop.buy", {
        id,
        item: textOf(form, "item"),
        qty: Number(textOf(form, "qty")),
        region: textOf(form, "region"),
      });
      show("sold", `Bought for ${(cents / 100).toFixed(2)}.`);
    } catch (error) {
      const isRefused = showIssues(form, issuesOf(error));
      if (isRefused && !mayBeSold) return show("draft", "Nothing was bought.");
      // A timeout or a 5xx does not mean "not sold": perhaps only the reply was lost.
      console.warn(error);
      mayBeSold = true;
      const next = isRefused
        ? "Look for it in the sales."
        : "Press Buy again: it is sold only once.";
      show("unconfirmed", `The shop did not confirm this order. ${next}`);
    }
  });

  form.addEventListener("reset", () => {
    id = nuid.next();
    mayBeSold = false;
    show("draft", "");
    showIssues(form, []);
  });
}

/** What the customer can fix: the fields that failed the schema, or a quantity above the stock. */
function issuesOf(error: unknown): readonly Issue[] {
  if (!(error instanceof CallError)) return [];
  if (error.code !== 409 || !error.details) return error.issues ?? [];
  const { inStock } = error.details as { inStock: number };
  return [{ path: ["qty"], message: `Only ${inStock} are in stock.` }];
}
