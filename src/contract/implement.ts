import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline } from "../core/pipeline.ts";
import { BODY } from "../core/state.ts";
import type { PipelineFn } from "../core/types.ts";
import { then } from "../internal/async/then.ts";
import { type Call, defineStep } from "../internal/define_step.ts";
import { requireFunction, requireOptions } from "../internal/options.ts";
import type { Routed } from "../internal/patterns.ts";
import { json } from "../steps/payloads/json.ts";
import { acceptor, describe, type Schema } from "../steps/payloads/schema.ts";
import { route } from "../steps/routing/route.ts";
import { type Contract, type Operation, requireContract, type TypeOf } from "./contract.ts";

/**
 * A step for each operation, from its input to its output. `C` is what they find in the context.
 * @internal
 */
export type Handlers<Operations, C> = {
  [Pattern in keyof Operations]: PipelineFn<
    MutableMsg<TypeOf<Operations[Pattern], "input", "output">, Routed<C, Pattern>>,
    Operations[Pattern] extends { output: object }
      ? MutableMsg<TypeOf<Operations[Pattern], "output", "input">>
      : Incoming
  >;
};

/**
 * A step that gives each message to the handler of its operation. An input that breaks the contract
 * is `Rejected` with code 400. An output that breaks it is the service's own failure.
 *
 * @example
 * ```ts
 * import { contract, implement } from "@msgpipe/msgpipe/contract";
 * import { map } from "@msgpipe/msgpipe/steps";
 * import { z } from "zod";
 *
 * const math = contract({ "math.double": { input: z.number(), output: z.number() } });
 * const handlers = implement(math, { "math.double": map((n) => n * 2) });
 * ```
 */
export function implement<Of extends Contract, C = unknown>(
  contract: Of,
  handlers: NoInfer<Handlers<Of["operations"], C>>,
): (msg: MutableMsg<unknown, C>) => MutableMsg | Promise<MutableMsg> {
  requireContract("implement", contract);
  requireOptions("implement: handlers", handlers, Object.keys(contract.operations));
  const routes = Object.entries(contract.operations).map(([pattern, operation]) => {
    const handler = (handlers as Record<string, unknown>)[pattern] as Call;
    requireFunction(`implement: the handler of ${pattern}`, handler);
    const read = operation.input ? inputStep(operation.input) : noInput();
    return [pattern, new Pipeline(read, handler, outputStep(pattern, operation))] as const;
  });
  return route(Object.fromEntries(routes));
}

function inputStep(schema: Schema): Call {
  const [parse, accept] = [json(schema), acceptor("implement", schema)];
  // An input that is `undefined` travels as an empty payload, and the schema may allow it.
  return defineStep(
    "json",
    (msg) => msg.data.length > 0 ? parse(msg) : accept(msg, undefined, msg.data),
  );
}

function noInput(): Call {
  return defineStep("input", (msg) => {
    msg.data = new Uint8Array();
    return msg;
  });
}

function outputStep(pattern: string, { output }: Operation): Call {
  return defineStep("output", (msg) => {
    if (output) return checkOutput(pattern, output, msg);
    // An event goes on to later steps as it is, unless somebody waits for a reply to it.
    if (output === null || msg.reply) msg.data = new Uint8Array();
    return msg;
  });
}

function checkOutput(pattern: string, schema: Schema, msg: MutableMsg): unknown {
  return then(schema["~standard"].validate(msg.value), (verdict) => {
    if (verdict.issues) {
      const text = `the output of ${pattern} breaks the contract: ${describe(verdict.issues)}`;
      throw new TypeError(text, { cause: verdict.issues });
    }
    // With no codec it is sent as JSON, whatever encoding the handler has used.
    msg[BODY] = { data: undefined, value: verdict.value, codec: undefined };
    return msg;
  });
}
