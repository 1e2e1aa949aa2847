import { CHUNK_HEADER } from "../internal/headers.ts";
import { requireOptions, requireThat } from "../internal/options.ts";
import { fillParams } from "../internal/patterns.ts";
import { messageOf } from "../internal/text/show.ts";
import type { Schema } from "../steps/payloads/schema.ts";
import { type Contract, methodOf, type Operation, requireContract } from "./contract.ts";

/** What an AsyncAPI document says of the service as a whole. */
export interface AsyncApiInfo {
  /** The service's name. */
  title: string;
  /** The service's version. */
  version: string;
}

type Json = Record<string, unknown>;
type Side = "input" | "output";
type MessageName = Side | "chunk";

/** What Standard JSON Schema adds to a schema. */
interface Convertible {
  jsonSchema?: Record<Side, (options: { target: string }) => Json>;
}

/**
 * Describes a contract as an AsyncAPI 3.0 document, from the side of the service.
 *
 * @throws If a schema has no Standard JSON Schema, or JSON Schema cannot express it.
 *
 * @example
 * ```ts
 * import { contract, toAsyncApi } from "@msgpipe/msgpipe/contract";
 * import { z } from "zod";
 *
 * const math = contract({ "math.double": { input: z.number(), output: z.number() } });
 * console.log(JSON.stringify(toAsyncApi(math, { title: "Math", version: "1.0.0" })));
 * ```
 */
export function toAsyncApi(contract: Contract, info: AsyncApiInfo): Record<string, unknown> {
  requireContract("toAsyncApi", contract);
  requireOptions("toAsyncApi", info, ["title", "version"]);
  for (const name of ["title", "version"] as const) {
    requireThat(typeof info[name] === "string", `toAsyncApi: ${name}`, "text", info[name]);
  }
  const channels: Json = {};
  const operations: Json = {};
  for (const [pattern, operation] of Object.entries(contract.operations)) {
    // An id goes into references, so it keeps to characters that need no escape there.
    let id = pattern.replaceAll(":", "").replace(/[^A-Za-z0-9-]+/g, "_");
    while (id in operations) id += "_";
    channels[id] = requestChannel(id, pattern, operation);
    const isCall = methodOf(operation) !== "send";
    if (isCall) channels[`${id}.reply`] = replyChannel(`${id}.reply`, pattern, operation);
    operations[id] = {
      action: "receive",
      channel: { $ref: `#/channels/${id}` },
      ...isCall && { reply: { channel: { $ref: `#/channels/${id}.reply` } } },
    };
  }
  return {
    asyncapi: "3.0.0",
    info: { ...info },
    defaultContentType: "application/json",
    channels,
    operations,
  };
}

function requestChannel(id: string, pattern: string, { input }: Operation): Json {
  const names: string[] = [];
  const address = fillParams(pattern, (name) => (names.push(name), `{${name}}`));
  return {
    address,
    ...names.length > 0 && { parameters: Object.fromEntries(names.map((name) => [name, {}])) },
    messages: { input: messageFor(id, pattern, "input", input) },
  };
}

/** Its address is unknown, because each request names its own. */
function replyChannel(
  id: string,
  pattern: string,
  { output, yields, errors = {} }: Operation,
): Json {
  const meanings = Object.entries(errors).map(([code, text]) => `\n- ${code}: ${text}`).join("");
  const error = {
    description: `An error, which has no payload.${meanings && `\n${meanings}`}`,
    headers: {
      type: "object",
      properties: {
        "Nats-Service-Error-Code": { type: "string" },
        "Nats-Service-Error": { type: "string" },
      },
      required: ["Nats-Service-Error-Code"],
    },
  };
  if (!yields) {
    return {
      address: null,
      messages: { output: messageFor(id, pattern, "output", output), error },
    };
  }
  const headers = {
    type: "object",
    properties: { [CHUNK_HEADER]: { type: "string", description: "Its number, from 1." } },
    required: [CHUNK_HEADER],
  };
  return {
    address: null,
    description: "A streamed reply: any number of chunks, and then the end or an error.",
    messages: {
      chunk: { ...messageFor(id, pattern, "chunk", yields), headers },
      end: { description: "The reply is whole. It has no payload.", headers },
      error,
    },
  };
}

/** The wire carries what the input's schema accepts, and what the output's schema makes. */
function messageFor(id: string, pattern: string, name: MessageName, schema?: Schema | null): Json {
  if (!schema) return { description: "It has no payload." };
  const what = `toAsyncApi: the ${name} of ${pattern}`;
  const side = name === "input" ? "input" : "output";
  const { jsonSchema } = schema["~standard"] as Convertible;
  if (!jsonSchema) {
    throw new TypeError(
      `${what} has no Standard JSON Schema; with Valibot, wrap it in toStandardJsonSchema()`,
    );
  }
  try {
    const { $schema: _, ...payload } = jsonSchema[side]({ target: "draft-07" });
    return { payload: rebased(payload, `#/channels/${id}/messages/${name}/payload`) };
  } catch (cause) {
    throw new TypeError(`${what} cannot be written as JSON Schema: ${messageOf(cause)}`, { cause });
  }
}

/** A schema's references to itself start at its root, and must now start at the document's. */
function rebased(schema: Json, base: string): Json {
  return JSON.parse(
    JSON.stringify(schema),
    (key, value) => key === "$ref" && /^#(?:\/|$)/.test(value) ? base + value.slice(1) : value,
  );
}
