// Imports the records of a paged HTTP API into a stream. A rerun stores only what has changed.

import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { z } from "zod";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { persist } from "@msgpipe/msgpipe/jetstream";
import { type Item, run } from "@msgpipe/msgpipe/run";
import { filter, json, setSubject } from "@msgpipe/msgpipe/steps";

const {
  NATS_URL = "nats://127.0.0.1:4222",
  API_URL = "http://127.0.0.1:8080/customers",
} = process.env;
const PAGE_SIZE = 100;
/** How often one page is asked for, and the longest wait between two such requests. */
const [ATTEMPTS, MAX_WAIT_MS] = [8, 15 * 60_000];

const Page = z.object({ items: z.array(z.unknown()), next: z.string().min(1).nullable() });
const Customer = z.looseObject({ id: z.union([z.int(), z.string().min(1).max(100)]) });

const stopping = new AbortController();

/** `Retry-After` holds seconds or a date. Anything else asks for no wait. */
function toMs(retryAfter: string): number {
  if (/^\d+$/.test(retryAfter)) return Number(retryAfter) * 1000;
  // The asctime form, "Sun Nov  6 08:49:37 1994", names no zone, and would be read as local time.
  const date = /:\d\d \d{4}$/.test(retryAfter) ? `${retryAfter} GMT` : retryAfter;
  return Math.max(0, Date.parse(date) - Date.now()) || 0;
}

/** The body of a page. It asks again after a 429, a 5xx or a broken connection. */
async function download(url: URL): Promise<string> {
  for (let attempt = 1;; attempt++) {
    const signal = AbortSignal.any([stopping.signal, AbortSignal.timeout(30_000)]);
    let response: Response | undefined;
    let problem: string;
    try {
      response = await fetch(url, { signal });
      const body = await response.text();
      if (response.ok) return body;
      problem = `${url} answered ${response.status}`;
    } catch (error) {
      stopping.signal.throwIfAborted();
      problem = `${url} failed: ${error}`;
    }
    const refused = response?.ok === false && response.status < 500 && response.status !== 429;
    if (refused || attempt === ATTEMPTS) throw new Error(problem);
    const waitMs = toMs(response?.headers.get("Retry-After") ?? "") + 50 * 2 ** attempt;
    if (waitMs > MAX_WAIT_MS) throw new Error(`${problem}, and asks for too long a wait`);
    console.error(`${problem}; waiting ${waitMs} ms`);
    await sleep(waitMs, undefined, { signal: stopping.signal });
  }
}

/** The runner reads this only when it has room, so one page is held at a time. */
async function* records(): AsyncGenerator<Item> {
  const url = new URL(API_URL);
  url.searchParams.set("limit", `${PAGE_SIZE}`);
  while (true) {
    const { data: page, error } = Page.safeParse(JSON.parse(await download(url)));
    if (error) throw new Error(`${url} is not a page: ${z.prettifyError(error)}`);
    for (const value of page.items) yield { value };
    if (page.next === null) return;
    if (page.next === url.searchParams.get("cursor")) throw new Error(`${url} leads to itself`);
    url.searchParams.set("cursor", page.next);
  }
}

/** One subject for each id: `a.b c` becomes `customers.a%2Eb%20c`. */
function subjectFor({ id }: z.infer<typeof Customer>): string {
  return `customers.${encodeURIComponent(id).replaceAll(".", "%2E").replaceAll("*", "%2A")}`;
}

const nc = await connect({ servers: NATS_URL });
const { streams } = await jetstreamManager(nc);
await streams.add({ name: "CUSTOMERS", subjects: ["customers.>"] });

/** Unlike a message id, this holds for longer than the stream's duplicate window. */
async function isNews(_: unknown, msg: MutableMsg): Promise<boolean> {
  const last = await streams.getMessage("CUSTOMERS", { last_by_subj: msg.subject });
  return last?.string() !== msg.string();
}

const store = new Pipeline(
  json(Customer),
  setSubject(subjectFor),
  filter(isNews),
  persist(nc, (_, msg) => msg.subject),
);
const runner = run(records(), store, {
  concurrency: 32,
  // A record that is on two pages must not be checked and stored twice at once.
  key: (msg) => `${Object(msg.value).id}`,
  onError(error, msg) {
    if (msg) console.log(JSON.stringify({ error: (error as Error).message, record: msg.value }));
  },
});
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    stopping.abort(new Error(`interrupted by ${signal}`));
    runner.stop();
  });
}

const stoppedBy: Error | undefined = await runner.done.catch((error) => error) ??
  stopping.signal.reason;
await nc.close();

const { received, ok, dropped, failed } = runner.stats;
console.error(`${received} records: ${ok} stored, ${dropped} unchanged, ${failed} failed`);
if (stoppedBy) console.error(`The rest was not read: ${stoppedBy.message}`);
process.exitCode = stoppedBy ? 2 : failed ? 1 : 0;
