import assert from "node:assert/strict";
import * as s from "@msgpipe/msgpipe/steps";
import { infoOf } from "../../src/internal/define_step.ts";
import { type Msg, Pipeline, SyncPipeline } from "@msgpipe/msgpipe";
import { message, never } from "../support/basics.ts";

const pass = (m: Msg) => m;
const bad = undefined as never;
const nc = { publish() {}, request: never };

Deno.test("every step refuses wrong options when it is built, naming them", () => {
  const cases: [() => unknown, RegExp][] = [
    [() => s.json({} as never), /json: schema/],
    [() => s.decode(bad), /decode: codec/],
    [() => s.encode(bad), /encode: codec/],
    [() => s.map(bad), /map: the callback/],
    [() => s.filter(bad), /filter/],
    [() => s.tap(bad), /tap/],
    [() => s.guard(bad), /guard/],
    [() => s.scan(bad, 0), /scan/],
    [() => s.setHeader("a b", "x"), /name must be .*, not "a b"/],
    [() => s.setHeader("a", "x\ny"), /value/],
    [() => s.removeHeader(""), /name/],
    [() => s.requireHeader("a:"), /name/],
    [() => s.setSubject("a.*"), /subject/],
    [() => s.maxBytes(1.5), /limit .* not 1.5/],
    [() => s.route({}), /one pattern/],
    [() => s.route({ "a.>.b": pass }), /"a.>.b"/],
    [() => s.route({ ":a.:a": pass }), /second :a/],
    [() => s.route({ a: bad }), /route: a must be a function/],
    [() => s.when(bad, pass), /condition/],
    [() => s.retry(pass, { attempts: 0 }), /attempts/],
    [() => s.retry(pass, { backoff: [] }), /backoff/],
    [() => s.retry(pass, { backoff: -1 }), /backoff/],
    [() => s.retry(pass, { atempts: 1 } as never), /one of attempts, backoff, not "atempts"/],
    [() => s.timeout(pass, 2 ** 31), /timeout: ms/],
    [() => s.timeout(bad, 1), /timeout: step/],
    [() => s.recover(pass, bad), /handler/],
    [() => s.policy(bad, pass), /execute/],
    [() => s.rateLimit({ limit: 1, perMs: NaN }), /perMs/],
    [() => s.dedupe(pass, { ttlMs: 0 }), /ttlMs/],
    [
      () => s.dedupe(pass, { store: { get: never, put: never, create: never, update: never } }),
      /name must be given with a store/,
    ],
    [
      () => s.gather({ a: { needs: ["b" as never], run: () => 1 } }),
      /"a" needs "b", which is no task/,
    ],
    [
      () => s.gather({ a: { needs: ["b"], run: () => 1 }, b: { needs: ["a"], run: () => 1 } }),
      /cycle: a -> b -> a/,
    ],
    [() => s.each(bad, pass), /splitter/],
    [() => s.each(s.lines(), pass, { concurrency: 0 }), /concurrency/],
    [() => s.broadcast(), /1 or more/],
    [() => s.batch(() => {}, { size: 0 }), /size/],
    [() => s.gunzip({ maxBytes: -1 }), /maxBytes/],
    [() => s.encrypt(new Uint8Array(5)), /16 or 32 bytes/],
    [() => s.encrypt("hunter2" as never), /^(?!.*hunter2).*16 or 32/],
    [() => s.decrypt([]), /keys/],
    [() => s.publish(nc, "a.>"), /wildcard/],
    [() => s.publish(bad), /nc/],
    [() => s.request(nc, "a", { timeoutMs: 0 }), /timeoutMs/],
  ];
  for (const [build, message] of cases) assert.throws(build, { name: "TypeError", message });
});

Deno.test("every step that holds others shows them, and can be rebuilt around others", async () => {
  const holders = [
    new Pipeline(pass),
    new SyncPipeline(pass),
    s.route({ ">": pass }),
    s.when(() => true, pass),
    s.retry(pass),
    s.timeout(pass, 100),
    s.recover(pass, (_, m) => m),
    s.policy({ execute: (fn) => fn() }, pass),
    s.dedupe(pass),
    s.each(() => [1], pass),
    s.broadcast(pass),
    s.gather({ pass: () => 1 }),
  ];
  for (const holder of holders) {
    const { children, rebuild } = infoOf(holder);
    assert.deepEqual(children!.map((child) => child.step.name), ["pass"]);
    let calls = 0;
    await rebuild!([(m) => (calls++, m)])(message());
    assert.equal(calls, 1, holder.name);
  }
});
