/**
 * The behaviour of the core and the steps, on messages from a real server. It is one file with no
 * import of a runtime's own, so that any runtime can run it with any client's connection.
 */

import { headers, type Msg, type NatsConnection, nuid } from "@nats-io/nats-core";
import {
  Dropped,
  failedStep,
  MutableMsg,
  Pipeline,
  Rejected,
  SyncPipeline,
} from "@msgpipe/msgpipe";
import { metrics, observe, traces } from "@msgpipe/msgpipe/observe";
import { run, serve } from "@msgpipe/msgpipe/run";
import * as s from "@msgpipe/msgpipe/steps";

/** One behaviour. It throws if it does not hold, and leaves no subscription behind. */
export interface Case {
  name: string;
  run(nc: NatsConnection): Promise<void>;
}

/** All the cases. They need no JetStream, and hold for `nats.ws` as for version 3. */
export const cases: Case[] = [];

function it(name: string, run: Case["run"]): void {
  cases.push({ name, run });
}

function same(actual: unknown, expected: unknown): void {
  const [is, shouldBe] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (is !== shouldBe) throw new Error(`expected ${shouldBe}, but got ${is}`);
}

function failure(work: Promise<unknown>): Promise<Error> {
  return work.then(() => Promise.reject(new Error("it did not fail")), (error) => error);
}

async function rejects(code: number, work: Promise<unknown>): Promise<void> {
  const error = await failure(work);
  same(error instanceof Rejected ? error.code : `${error}`, code);
}

const fresh = () => `suite.${nuid.next()}`;
const WAIT = { timeout: 10_000 };

/** The next message on the subject. */
function next(nc: NatsConnection, subject: string): Promise<Msg> {
  return new Promise((resolve, reject) => {
    const callback = (error: Error | null, msg: Msg) => error ? reject(error) : resolve(msg);
    nc.subscribe(subject, { max: 1, ...WAIT, callback });
  });
}

/** A message that has been through the server. */
function arrive(
  nc: NatsConnection,
  data: string | Uint8Array = "",
  more: { subject?: string; reply?: string; headers?: [string, string][] } = {},
): Promise<Msg> {
  const { subject = fresh(), reply } = more;
  const sent = more.headers && headers();
  for (const [name, value] of more.headers ?? []) sent!.append(name, value);
  const arrived = next(nc, subject);
  nc.publish(subject, data, { reply, headers: sent });
  return arrived;
}

it("a copy's edits leave the source unchanged, and repeated headers survive", async (nc) => {
  const msg = await arrive(nc, "héllo", { headers: [["X-Tag", "a"], ["X-Tag", "b"]] });
  const copy = MutableMsg.fromMsg(msg);
  same([copy.subject, copy.sid, copy.string()], [msg.subject, msg.sid, "héllo"]);
  copy.headers!.append("X-Tag", "c");
  copy.value = { n: 1 };
  same([copy.headers!.values("X-Tag"), copy.json()], [["a", "b", "c"], { n: 1 }]);
  same([msg.headers!.values("X-Tag"), msg.string()], [["a", "b"], "héllo"]);
});

it("a result responds to the requester, and says false when there is none", async (nc) => {
  const reply = fresh();
  const answer = next(nc, reply);
  const shout = new Pipeline(s.text(), s.map((words) => words.toUpperCase()));
  const result = await shout.transform(await arrive(nc, "tea", { reply }));
  same([result.respond(result.data), (await answer).string()], [true, "TEA"]);
  same((await shout.transform(await arrive(nc, "tea"))).respond("unheard"), false);
});

it("respondError puts a description of several lines on one", async (nc) => {
  const reply = fresh();
  const answer = next(nc, reply);
  new MutableMsg(await arrive(nc, "", { reply })).respondError(418, "no\r\ncoffee");
  const got = (await answer).headers!;
  same([got.get("Nats-Service-Error-Code"), got.get("Nats-Service-Error")], ["418", "no coffee"]);
});

it("a pipeline rejects with the very value thrown, and names the innermost step", async (nc) => {
  const thrown = new Error("boom");
  const inner = new Pipeline(s.tap(() => Promise.reject(thrown)));
  const error = await failure(new Pipeline(s.text()).pipe(inner).transform(await arrive(nc, "x")));
  same([error === thrown, failedStep(error)], [true, "tap"]);
});

it("a sync pipeline returns a result, for good input and for bad", async (nc) => {
  const double = new SyncPipeline(s.json<number>(), s.map((n) => n * 2));
  const good = double.transform(await arrive(nc, "21"));
  const bad = double.transform(await arrive(nc, "{oops"));
  same([!good.isError && good.value.string(), bad.isError && bad.error.name], ["42", "Rejected"]);
});

it("context follows a step that returns an unrelated message", async (nc) => {
  const other = await arrive(nc, "other");
  const swap = new Pipeline(s.tap((_, msg) => msg.context.user = "u1"), () => other);
  const result = await swap.transform(await arrive(nc, "first"));
  same([result.string(), result.context.user], ["other", "u1"]);
});

it("json forwards the bytes as they came, or else its schema's output", async (nc) => {
  const validate = (n: unknown) => n ? { value: { n } } : { issues: [{ message: "is zero" }] };
  const checked = new Pipeline(s.json({ "~standard": { validate } }));
  same((await new Pipeline(s.json()).transform(await arrive(nc, "[1, 2]"))).string(), "[1, 2]");
  same((await checked.transform(await arrive(nc, "7"))).string(), `{"n":7}`);
  await rejects(400, checked.transform(await arrive(nc, "0")));
  await rejects(400, checked.transform(await arrive(nc, Uint8Array.of(0x22, 0xff, 0x22))));
});

it("decode and encode use the codec that they are given", async (nc) => {
  const codec = {
    encode: (n: unknown) => Uint8Array.of(n as number),
    decode: (b: Uint8Array) => b[0],
  };
  const add = new Pipeline(s.decode(codec), s.map((n) => n + 1));
  same([...(await add.transform(await arrive(nc, Uint8Array.of(8)))).data], [9]);
  const pack = new Pipeline(s.json(), s.encode(codec));
  same([...(await pack.transform(await arrive(nc, "200"))).data], [200]);
});

it("filter drops, and guard, maxBytes and requireHeader reject", async (nc) => {
  const msg = await arrive(nc, "12345");
  same(await failure(new Pipeline(s.filter(() => false)).transform(msg)) instanceof Dropped, true);
  await rejects(403, new Pipeline(s.guard(() => false)).transform(msg));
  await rejects(413, new Pipeline(s.maxBytes(4)).transform(msg));
  await rejects(400, new Pipeline(s.requireHeader("Tenant")).transform(msg));
});

it("the header steps ignore letter case", async (nc) => {
  const sent: [string, string][] = [["tenant", "a"], ["SECRET", "x"], ["correlation-id", "c1"]];
  const result = await new Pipeline(
    s.requireHeader("Tenant"),
    s.setHeader("Tenant", "b"),
    s.removeHeader("Secret"),
    s.correlate(),
  ).transform(await arrive(nc, "", { headers: sent }));
  same([...result.headers!], [["Tenant", ["b"]], ["Correlation-Id", ["c1"]]]);
});

it("route takes the first match and names its tokens, and when picks a branch", async (nc) => {
  const base = fresh();
  const routed = new Pipeline(
    s.route({
      [`${base}.:region.new`]: s.map((_, msg) => msg.context.params),
      [`${base}.>`]: s.when((_, msg) => msg.data.length, s.map(() => "full"), s.map(() => "empty")),
    }),
  );
  const at = async (subject: string) => routed.transform(await arrive(nc, "", { subject }));
  same((await at(`${base}.eu.new`)).value, { region: "eu" });
  same((await at(`${base}.eu.old`)).value, "empty");
  await rejects(404, at(fresh()));
});

it("retry repeats a transient failure but no rejection, and recover takes what is left", async (nc) => {
  for (
    const [error, expected] of [[new Error("down"), 3], [new Rejected(400, "bad"), 1]] as const
  ) {
    let tries = 0;
    const failing = s.retry(s.tap(() => (tries++, Promise.reject(error))), { backoff: 1 });
    const safe = s.recover(failing, (_, msg) => Object.assign(msg, { value: tries }));
    same((await new Pipeline(safe).transform(await arrive(nc))).value, expected);
  }
});

it("timeout fails a step that hangs, and aborts its signal", async (nc) => {
  let signal: AbortSignal | undefined;
  const hang = s.tap((_, msg) => new Promise(() => signal = msg.signal));
  const error = await failure(new Pipeline(s.timeout(hang, 5)).transform(await arrive(nc)));
  same([error.name, signal?.aborted], ["TimeoutError", true]);
});

it("policy decides whether its step runs", async (nc) => {
  let open = false;
  const breaker: s.Policy = { execute: (fn) => open ? Promise.reject(new Error("open")) : fn() };
  const guarded = new Pipeline(s.policy(breaker, s.map(() => "ran")));
  same((await guarded.transform(await arrive(nc))).value, "ran");
  open = true;
  same((await failure(guarded.transform(await arrive(nc)))).message, "open");
});

it("rateLimit lets its limit pass and makes the next wait", async (nc) => {
  const limited = new Pipeline(s.timeout(s.rateLimit({ limit: 1, perMs: 3_600_000 }), 20));
  await limited.transform(await arrive(nc));
  same((await failure(limited.transform(await arrive(nc)))).name, "TimeoutError");
});

it("dedupe drops a message whose Nats-Msg-Id it has seen", async (nc) => {
  const seen: string[] = [];
  const once = new Pipeline(s.dedupe(s.tap((_, msg) => seen.push(msg.string()))));
  for (const id of ["a", "b", "a"]) {
    const msg = await arrive(nc, id, { headers: [["Nats-Msg-Id", id]] });
    await once.transform(msg).catch((error) => seen.push(error.name));
  }
  same(seen, ["a", "b", "Dropped"]);
});

it("gather hands a task the results that it needs", async (nc) => {
  const tasks = s.gather({
    sum: { needs: ["half"], run: (n: number, _, { half }: { half: number }) => n + half },
    half: (n: number) => Promise.resolve(n / 2),
  });
  const result = await new Pipeline(s.json<number>(), tasks).transform(await arrive(nc, "10"));
  same(result.value, { sum: 15, half: 5 });
});

it("each splits items, lines and NDJSON, and broadcast gives each step a copy", async (nc) => {
  const seen: unknown[] = [];
  const note = () => s.tap((value: unknown) => seen.push(value));
  const list = new Pipeline(s.json<unknown[]>(), s.each(s.items(), note()));
  await list.transform(await arrive(nc, "[1,2]"));
  const both = new Pipeline(s.each(s.lines(), note()), s.each(s.ndjson(), note()));
  await both.transform(await arrive(nc, "3\r\n[4]\n"));
  await new Pipeline(s.text(), s.broadcast(s.map(() => "edited"), note()), note())
    .transform(await arrive(nc, "kept"));
  same(seen, [1, 2, "3", "[4]", 3, [4], "kept", "kept"]);
});

it("batch groups the messages of run, and scan keeps a total", async (nc) => {
  const groups: number[][] = [];
  const totals = new Pipeline(
    s.json<number>(),
    s.scan((sum: number, n: number) => sum + n, 0),
    s.batch((msgs) => groups.push(msgs.map((m) => m.value)), { size: 2, ms: 10_000 }),
  );
  const msgs = await Promise.all(["1", "2", "3", "4"].map((n) => arrive(nc, n)));
  await run(msgs, totals, { concurrency: 2 }).done;
  same(groups, [[1, 3], [6, 10]]);
});

it("gzip and encrypt are undone across the server, and bad bytes are rejected", async (nc) => {
  const key = crypto.getRandomValues(new Uint8Array(32));
  const words = "tea ".repeat(1000);
  const { data } = await new Pipeline(s.gzip(), s.encrypt(key)).transform(await arrive(nc, words));
  const open = (maxBytes: number) => new Pipeline(s.decrypt(key), s.gunzip({ maxBytes }));
  same((await open(4000).transform(await arrive(nc, data))).string(), words);
  await rejects(413, open(3999).transform(await arrive(nc, data)));
  await rejects(400, open(4000).transform(await arrive(nc, data.slice(0, -1))));
});

it("publish forwards all but control headers, and refuses a subject with a space", async (nc) => {
  const to = fresh();
  const forwarded = next(nc, to);
  const forward = new Pipeline(s.text(), s.setSubject((subject) => subject), s.publish(nc));
  await forward.transform(await arrive(nc, to, { headers: [["Nats-Msg-Id", "1"], ["A", "b"]] }));
  same([...(await forwarded).headers!], [["A", ["b"]]]);
  await rejects(400, forward.transform(await arrive(nc, "two words")));
});

it("request takes each of serve's outcomes as its own", async (nc) => {
  const subject = fresh();
  const service = new Pipeline(
    s.json<number>(),
    s.filter((n) => n !== 0),
    s.map((n) => n < 0 ? Promise.reject(new Error("secret")) : n * 2),
    s.setHeader("By", "service"),
  );
  const runner = serve(nc, service, { subject, onError() {} });
  const ask = async (data: string) =>
    new Pipeline(s.request(nc, subject)).transform(await arrive(nc, data));
  try {
    const result = await ask("21");
    same([result.string(), result.headers?.get("By")], ["42", "service"]);
    same(await failure(ask("0")) instanceof Dropped, true);
    await rejects(400, ask("{oops"));
    same((await failure(ask("-1"))).message, `${subject} answered 500: internal error`);
  } finally {
    await runner.stop();
  }
  same(/no responders/i.test((await failure(ask("21"))).message), true);
});

it("an observed pipeline counts and traces its steps", async (nc) => {
  const [m, last] = [metrics(), traces()];
  const observed = observe(new Pipeline(s.json<number>(), s.retry(s.map((n) => n + 1))), m, last);
  await observed.transform(await arrive(nc, "1"));
  same(m.snapshot().steps.map(({ counts }) => counts.ok), [1, 1, 1]);
  same(last.recent[0].steps.map(({ after }) => after?.payload), ["1", "2", "2"]);
});

/** A step that computes for 10 ms. It notes the most runs that came between two turns of a timer. */
function computing() {
  let inARow = 0;
  const timer = setInterval(() => inARow = 0, 1);
  const work = {
    runs: 0,
    step: s.tap(() => {
      for (const end = performance.now() + 10; performance.now() < end;);
      work.runs++;
      most = Math.max(most, ++inARow);
    }),
    check(runs: number): void {
      clearInterval(timer);
      same(work.runs, runs);
      if (most > 8) throw new Error(`${most} steps of 10 ms ran with no turn for a timer`);
    },
  };
  let most = 0;
  return work;
}

const BACKLOG = Array.from({ length: 16 }, (_, value) => ({ value }));

it("run lets timers run during a backlog of synchronous steps", async () => {
  const work = computing();
  await run(BACKLOG, work.step).done;
  work.check(BACKLOG.length);
});

it("so it does when many messages end a wait at once, and then compute", async () => {
  const work = computing();
  const pipeline = new Pipeline(s.batch(() => {}, { size: BACKLOG.length }), work.step);
  await run(BACKLOG, pipeline, { concurrency: BACKLOG.length }).done;
  work.check(BACKLOG.length);
});

it("so it does between the parts of each", async () => {
  const work = computing();
  await run([{ value: BACKLOG }], s.each(s.items(), work.step)).done;
  work.check(BACKLOG.length);
});

it("serve lets timers run during a backlog of synchronous steps", async (nc) => {
  const [work, subject] = [computing(), fresh()];
  const runner = serve(nc, work.step, { subject });
  await Promise.all(BACKLOG.map(() => nc.request(subject, "", WAIT)));
  await runner.stop();
  work.check(BACKLOG.length);
});
