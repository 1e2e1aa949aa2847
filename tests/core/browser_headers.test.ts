// What a bundler gives a page in place of nats-core behaves as nats-core does.
import assert from "node:assert/strict";
import * as real from "@nats-io/nats-core";
import * as fc from "fast-check";
import * as small from "../../src/internal/browser/nats_core.ts";
import { setUp } from "../support/nats.ts";

Deno.test("the headers for pages give the client's results and errors, after any calls", () => {
  const name = fc.oneof(
    fc.constantFrom("a-b", "A-B", "A-b", "a--b", "ab", "", "a b", "a:", "é", "1a-_c"),
    fc.string({ maxLength: 3 }),
  );
  const value = fc.constantFrom("1", "2", "", " 3 ", "é", "a\nb", "a\r");
  const match = fc.constantFrom(undefined, ...Object.values(real.Match));
  const call = fc.oneof(
    fc.tuple(fc.constantFrom("set", "append", "append"), name, value, match),
    fc.tuple(fc.constantFrom("get", "last", "has", "values", "delete"), name, match),
    fc.tuple(fc.constantFrom("keys", "size", "toString", "encode", "toRecord")),
  );
  const status = fc.constantFrom<[number?, string?]>([], [503, "No Responders"], [100, "Idle"], [
    404,
  ]);
  // deno-lint-ignore no-explicit-any
  function outcome(headers: any, [method, ...args]: readonly unknown[]): unknown {
    try {
      const { code, description, status, hasError } = headers;
      return [
        headers[method as string](...args),
        [...headers],
        code,
        description,
        status,
        hasError,
      ];
    } catch (error) {
      return [`${error}`, [...headers]];
    }
  }
  fc.assert(
    fc.property(status, fc.array(call, { maxLength: 30, size: "max" }), (status, calls) => {
      const [ours, theirs] = [new small.MsgHdrsImpl(...status), new real.MsgHdrsImpl(...status)];
      for (const call of calls) assert.deepEqual(outcome(ours, call), outcome(theirs, call));
      assert.ok(ours.equals(theirs) && theirs.equals(ours as never));
      theirs.append("a-b", "more");
      assert.ok(!ours.equals(theirs) && !theirs.equals(ours as never));
    }),
    { seed: 34, numRuns: 500 },
  );
});

Deno.test("the client sends those headers, and takes those inboxes", async () => {
  await using t = await setUp();
  const [inbox, headers] = [small.createInbox(), small.headers()];
  for (const value of ["é", "2"]) headers.append("Name", value);
  const sub = t.nc.subscribe(inbox, { max: 1 });
  t.nc.publish(inbox, "", { headers });
  for await (const msg of sub) assert.deepEqual([...msg.headers!], [["Name", ["é", "2"]]]);
  assert.match(small.createInbox("shop"), /^shop\.[0-9A-Z]{22}$/);
  assert.equal(new Set(Array.from({ length: 1000 }, small.nuid.next)).size, 1000);
});

Deno.test("the source takes nothing else from nats-core", () => {
  const taken = new Set<string>();
  function read(folder: URL): void {
    for (const { name, isDirectory } of Deno.readDirSync(folder)) {
      if (isDirectory) read(new URL(`${name}/`, folder));
      else {
        const code = Deno.readTextFileSync(new URL(name, folder));
        const imports = code.matchAll(
          /^(?:import|export) (?!type )([^;]*) from "@nats-io\/nats-core"/gm,
        );
        for (const [, names] of imports) {
          names.replace(/ as \w+/g, "").match(/[\w*]+/g)!.forEach((one) => taken.add(one));
        }
      }
    }
  }
  read(new URL("../../src/", import.meta.url));
  assert.deepEqual([...taken].sort(), Object.keys(small).sort());
});
