// Runs the React recipe of docs/browser.md, as it stands there.
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { contract, implement } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { freePort, output } from "../../scripts/commands.ts";
import { startProxy } from "../../scripts/proxy.ts";
import { until } from "../support/basics.ts";
import { setUp } from "../support/nats.ts";
import { browserTest, pageWith } from "./support.ts";

const MANUAL = Deno.readTextFileSync(new URL("../../docs/browser.md", import.meta.url));

/** The recipe, and `show(question)`, which mounts it. With `null`, it unmounts it. */
const PAGE = `/** @jsxRuntime automatic */
/** @jsxImportSource react */
/** @jsxImportSourceTypes @types/react */
/// <reference lib="dom" />
${
  MANUAL.match(/^```tsx\n([^]*?)^```/m)![1].replace(
    `import { useEffect`,
    `// @ts-types="@types/react"\n$&`,
  )
}
import { wsconnect } from "@nats-io/nats-core";
// @ts-types="@types/react"
import { StrictMode } from "react";
// @ts-types="@types/react-dom"
import { flushSync } from "react-dom";
// @ts-types="@types/react-dom/client"
import { createRoot } from "react-dom/client";

let nc: NatsConnection;
const page = Object.assign(globalThis, { effects: 0, start, show });
const root = createRoot(document.body.appendChild(document.createElement("main")));

async function start(servers: string) {
  nc = await wsconnect({ servers, maxReconnectAttempts: -1, reconnectTimeWait: 50, ignoreClusterUpdates: true });
  await nc.request("nobody").catch(() => {});
}
function CountEffects() {
  useEffect(() => void page.effects++, []);
  return null;
}
function show(question: string | null) {
  const parts = question && <><CountEffects /><News nc={nc} /><Answer nc={nc} question={question} /></>;
  flushSync(() => root.render(<StrictMode>{parts}</StrictMode>));
}`;

async function checkAndBundle(): Promise<string> {
  const dir = await Deno.makeTempDir();
  try {
    const config = fileURLToPath(new URL("../deno.json", import.meta.url));
    const deno = (...args: string[]) =>
      output(Deno.execPath(), [...args, "--quiet", "--config", config, `${dir}/page.tsx`]);
    await Deno.writeTextFile(`${dir}/page.tsx`, PAGE);
    await deno("check");
    return await deno("bundle", "--platform=browser");
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
}

let script: Promise<string> | undefined;

browserTest("the React recipe shows nothing twice, and leaves nothing behind", async (browser) => {
  const monitor = `127.0.0.1:${freePort()}`;
  await using t = await setUp({ config: `http: "${monitor}"` });
  await using proxy = await startProxy(t.server.wsUrl);
  await t.addStream("NEWS");
  const news: string[] = [];
  async function addNews(): Promise<void> {
    news.push(`item${news.length}`);
    await t.js.publish("news.all", news.at(-1));
  }

  /** Each answer begins with its question, and goes on with what the test has it say. */
  const answers = new Map<AbortSignal, ReadableStreamDefaultController<string>>();
  const chat = contract({ "chat.ask": { input: z.string(), yields: z.string() } });
  const handlers = implement(chat, {
    "chat.ask": map((question, { signal }) =>
      new ReadableStream<string>({
        start(controller) {
          answers.set(signal, controller);
          controller.enqueue(question);
        },
      })
    ),
  });
  await using service = serve(t.nc, handlers, {
    subject: "chat.ask",
    concurrency: 100,
    onError() {},
  });
  const say = (text: string) =>
    answers.forEach((one, signal) => signal.aborted || one.enqueue(text));

  const { page, errors } = await pageWith(browser, await (script ??= checkAndBundle()));
  const show = (question: string | null) => page.evaluate(`show(${JSON.stringify(question)})`);
  const textOf = async (tag: string) => (await page.locator(tag).textContent())!.trim();
  const shows = (answer: string) =>
    until(async () => await textOf("p") === answer && await textOf("pre") === news.join("\n"));
  const consumers = async () => (await t.jsm.streams.info("NEWS")).state.consumer_count;
  /** The client keeps one subscription for all its requests, from the first one in `start`. */
  const clientsOwn: string[] = [];
  /** The page's other subscriptions, as the server has them; `undefined` if it is not connected. */
  async function subscriptions(): Promise<string[] | undefined> {
    const { connections } = await (await fetch(`http://${monitor}/connz?subs=1`)).json();
    const found = connections.find(({ type }: { type: string }) => type === "websocket");
    return found &&
      (found.subscriptions_list ?? []).filter((one: string) => !clientsOwn.includes(one));
  }
  const nothingIsLeft = () =>
    until(async () =>
      (await subscriptions())?.length === 0 && await consumers() === 0 && !service.stats.inFlight
    );
  async function whileDisconnected(work: () => Promise<unknown>): Promise<void> {
    proxy.filter = () => (proxy.cut(), false);
    proxy.cut();
    await until(async () => !await subscriptions());
    await work();
    proxy.filter = undefined;
  }

  await addNews();
  await page.evaluate(`start("${proxy.url.replace("nats:", "ws:")}")`);
  await until(async () => (await subscriptions())?.length === 1);
  clientsOwn.push(...(await subscriptions())!);
  await show("one");
  await shows("one");
  assert.equal(await page.evaluate("effects"), 2, "StrictMode runs each effect twice");
  assert.equal(service.stats.received, 1);
  say(" <b>more</b>");
  await addNews();
  await shows("one <b>more</b>");
  assert.equal((await subscriptions())!.length, 2);

  await show("two");
  await shows("two");
  for (let round = 0; round < 5; round++) {
    await show(null);
    await show("three");
  }
  await shows("three");
  await until(async () => await consumers() === 1 && service.stats.inFlight === 1);

  await whileDisconnected(async () => {
    say(" lost");
    await addNews();
  });
  await addNews();
  await shows("three bad reply from chat.ask: chunk 2 is missing");
  await show(null);
  await nothingIsLeft();

  await show("four");
  await shows("four");
  await whileDisconnected(() => show(null));
  await nothingIsLeft();

  // Firefox reports each reconnect that fails as an error of the page.
  assert.deepEqual(errors.filter((error) => !/connection to .*ws:/.test(`${error}`)), []);
});
