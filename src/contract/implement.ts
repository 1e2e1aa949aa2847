import type { Incoming } from "../core/client_types.ts";
import type { MutableMsg } from "../core/mutable_msg.ts";
import { Pipeline } from "../core/pipeline.ts";
import type { PipelineFn } from "../core/types.ts";
import { then } from "../internal/async/then.ts";
import { type Call, defineStep } from "../internal/define_step.ts";
import { requireFunction, requireOptions } from "../internal/options.ts";
import type { Routed } from "../internal/patterns.ts";
import { json } from "../steps/payloads/json.ts";
import { acceptor, type Schema } from "../steps/payloads/schema.ts";
import { route } from "../steps/routing/route.ts";
import { writeChunks } from "./chunk_writer.ts";
import { type Contract, type Operation, requireContract, type TypeOf } from "./contract.ts";
import { outputReader, setOutput } from "./output.ts";
import { through } from "./reply.ts";

/** Options for {@linkcode implement}. */
export interface ImplementOptions {
  /**
   * A step for each output and each chunk once it has passed its schema, such as one that
   * compresses or encrypts. Steps after `implement` see no chunks.
   */
  outgoing?: PipelineFn<MutableMsg, Incoming>;
}

/**
 * What the handler of a streamed operation makes. Text is iterable too, but is surely a mistake.
 * @internal
 */
export type Chunks<T> = AsyncIterable<T> | (Iterable<T> & object);

/**
 * A step for each operation, from its input to its output. `C` is what they find in the context.
 * @internal
 */
export type Handlers<Operations, C> = {
  [Pattern in keyof Operations]: PipelineFn<
    MutableMsg<TypeOf<Operations[Pattern], "input", "output">, Routed<C, Pattern>>,
    Operations[Pattern] extends { output: object }
      ? MutableMsg<TypeOf<Operations[Pattern], "output", "input">>
      : Operations[Pattern] extends { yields: object }
        ? MutableMsg<Chunks<TypeOf<Operations[Pattern], "yields", "input">>>
      : Incoming
  >;
};

/**
 * A step that gives each message to the handler of its operation. An input that breaks the contract
 * is `Rejected` with code 400. An output or a chunk that breaks it is the service's own failure.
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
  options: ImplementOptions = {},
): (msg: MutableMsg<unknown, C>) => MutableMsg | Promise<MutableMsg> {
  requireContract("implement", contract);
  requireOptions("implement: handlers", handlers, Object.keys(contract.operations));
  requireOptions("implement", options, ["outgoing"]);
  const { outgoing } = options;
  if (outgoing !== undefined) requireFunction("implement: outgoing", outgoing);
  const routes = Object.entries(contract.operations).map(([pattern, operation]) => {
    const handler = (handlers as Record<string, unknown>)[pattern] as Call;
    requireFunction(`implement: the handler of ${pattern}`, handler);
    const read = operation.input ? inputStep(operation.input) : noInput();
    return [
      pattern,
      new Pipeline(read, handler, outputStep(pattern, operation, outgoing)),
    ] as const;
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

function outputStep(pattern: string, { output, yields }: Operation, outgoing: unknown): Call {
  const what = `${yields ? "a chunk" : "the output"} of ${pattern}`;
  const encode = (msg: MutableMsg, value: unknown) =>
    then(setOutput(msg, value, (yields ?? output)!, what), (msg) => through(outgoing, msg));
  const outputOf = output && outputReader(output, what);
  return defineStep("output", (msg) => {
    if (yields) return writeChunks(pattern, msg, encode);
    if (outputOf) {
      if (msg.value !== undefined) return encode(msg, msg.value);
      return then(outputOf(msg), (value) => encode(msg, value));
    }
    // An event goes on to later steps as it is, unless somebody waits for a reply to it.
    if (output === null || msg.reply) msg.data = new Uint8Array();
    return msg;
  }, { opaque: !!outgoing });
}
