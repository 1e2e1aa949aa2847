/// <reference lib="dom" />

// Calls the shop, reads its advice as it comes, and follows the stream of sales.

import { wsconnect } from "@nats-io/nats-core";
import { Pipeline } from "@msgpipe/msgpipe";
import { CallError, client } from "@msgpipe/msgpipe/contract";
import { follow } from "@msgpipe/msgpipe/jetstream";
import { json, tap } from "@msgpipe/msgpipe/steps";
import { Sale, shop } from "./contract.ts";

const MAX_SALES_SHOWN = 20;
const [form, adviceForm] = document.querySelectorAll("form");
const [answer, advice] = document.querySelectorAll("output");
const [ask, stop] = adviceForm.querySelectorAll("button");
const sales = document.querySelector("ol")!;
const state = document.querySelector("#state")!;
const money = (cents: number) => (cents / 100).toFixed(2);

function describe(error: unknown): HTMLElement {
  if (!(error instanceof CallError)) throw error;
  const note = document.createElement("span");
  note.className = "error";
  note.textContent = `Error ${error.code}: ${error.message}`;
  return note;
}

const servers = await (await fetch("/nats-url")).text(); // or "wss://your.server"
const nc = await wsconnect({ servers, maxReconnectAttempts: -1, reconnectTimeWait: 250 });
const api = client(nc, shop);

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const field = (name: string) => `${new FormData(form).get(name)}`;
  answer.textContent = "Buying…";
  try {
    const order = { item: field("item"), qty: Number(field("qty")) };
    const { cents } = await api.call("shop.:region.buy", order, {
      params: { region: field("region") },
    });
    answer.textContent = `Bought for ${money(cents)}`;
  } catch (error) {
    answer.replaceChildren(describe(error));
  }
});
form.querySelector("button")!.disabled = false;

adviceForm.addEventListener("submit", async (event) => {
  event.preventDefault();
  const controller = new AbortController();
  const { signal } = controller;
  stop.onclick = () => controller.abort();
  [ask.disabled, stop.disabled] = [true, false];
  advice.textContent = "";
  try {
    const item = `${new FormData(adviceForm).get("about")}`;
    for await (const word of api.stream("shop.advise", item, { signal })) advice.append(word);
  } catch (error) {
    advice.append(signal.aborted ? "(stopped)" : describe(error));
  } finally {
    [ask.disabled, stop.disabled] = [false, true];
  }
});
ask.disabled = false;

const showSale = new Pipeline(
  json(Sale),
  tap(({ qty, item, region, cents }) => {
    const row = document.createElement("li");
    row.textContent = `${qty} × ${item} in ${region}, ${money(cents)}`;
    sales.prepend(row);
    sales.children[MAX_SALES_SHOWN]?.remove();
  }),
);
try {
  const follower = await follow(nc, showSale, { stream: "SALES" });
  await follower.caughtUp;
  state.textContent = "New sales appear here as they happen.";
  await follower.done;
} catch (error) {
  state.textContent = `The sales cannot be followed: ${(error as Error).message}`;
}
