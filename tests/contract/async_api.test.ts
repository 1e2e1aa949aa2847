import assert from "node:assert/strict";
import { Parser } from "@asyncapi/parser";
import { type } from "arktype";
import * as v from "valibot";
import { z } from "zod";
import { contract, type Operation, toAsyncApi } from "@msgpipe/msgpipe/contract";
import { shop } from "./shop.ts";

const INFO = { title: "Shop", version: "1.0.0" };

async function parse(operations: Record<string, Operation>) {
  const text = JSON.stringify(toAsyncApi(contract(operations), INFO));
  const { document, diagnostics } = await new Parser().parse(text);
  // Severity 0 is an error, and 1 a warning.
  assert.deepEqual(diagnostics.filter(({ severity }) => severity < 2), []);
  return document!.operations().all();
}

Deno.test("the AsyncAPI parser finds each operation, with its address, schemas and errors", async () => {
  const [price, reset, sold] = await parse(shop.operations);
  const [channel] = price.channels().all();
  assert.deepEqual([channel.address(), channel.parameters().all().map((one) => one.id())], [
    "shop.{region}.price",
    ["region"],
  ]);
  assert.deepEqual(channel.messages().get("input")!.payload()!.required(), ["item"]);
  const replies = price.reply()!.channel()!.messages();
  assert.deepEqual(replies.get("output")!.payload()!.required(), ["region", "cents"]);
  assert.match(replies.get("error")!.description()!, /409: out of stock/);
  assert.equal(reset.reply()!.channel()!.messages().get("output")!.hasPayload(), false);
  assert.equal(sold.reply(), undefined);
});

Deno.test("a streamed reply is described as chunks, an end and an error", async () => {
  const [ask] = await parse({ ask: { yields: z.object({ text: z.string().default("") }) } });
  const replies = ask.reply()!.channel()!.messages();
  assert.deepEqual(replies.all().map((one) => one.id()), ["chunk", "end", "error"]);
  assert.deepEqual(replies.get("chunk")!.payload()!.required(), ["text"]);
  assert.deepEqual(replies.get("chunk")!.headers()!.required(), ["Msgpipe-Chunk"]);
  assert.equal(replies.get("end")!.hasPayload(), false);
});

Deno.test("recursive schemas, ArkType and patterns with odd characters are accepted", async () => {
  const Tree = z.object({
    name: z.string(),
    get branches() {
      return z.array(Tree);
    },
  });
  const operations = await parse({
    "a/b~c": { input: Tree },
    "a_b_c": { input: z.object({ tree: Tree }) },
    "constructor": { input: type({ name: "string" }) },
  });
  const [tree, nested, ark] = operations.map((one) =>
    one.channels()[0].messages()[0].payload()!.json()
  );
  const at = (json: unknown, path: string) =>
    path.split(".").reduce((o, key) => Object(o)[key], json);
  assert.equal(at(tree, "properties.branches.items.properties.name.type"), "string");
  assert.equal(at(nested, "properties.tree.properties.name.type"), "string");
  assert.equal(at(ark, "properties.name.type"), "string");
});

Deno.test("a schema that cannot be described is named", () => {
  assert.throws(
    () => toAsyncApi(contract({ a: { input: v.string() } }), INFO),
    /the input of a has no Standard JSON Schema/,
  );
  assert.throws(
    () => toAsyncApi(contract({ a: { output: z.date() } }), INFO),
    /the output of a cannot be written as JSON Schema: Date/,
  );
});
