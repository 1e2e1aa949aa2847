import { z } from "zod";
import { type MutableMsg, Pipeline } from "@msgpipe/msgpipe";
import { CallError, client, contract, implement } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
import { setUp } from "../support/nats.ts";

export const chat = contract({
  ask: { input: z.string(), yields: z.union([z.number(), z.string()]) },
});

type Handler = (question: string, msg: MutableMsg<string>) => AsyncIterable<number | string>;

export const answerWith = (handler: Handler) => implement(chat, { ask: map(handler) });

/** A service and a client, each on a connection of its own. */
export async function startChat(step: Parameters<typeof serve>[1], options = {}) {
  const t = await setUp();
  const errors: Error[] = [];
  const onError = (error: unknown) => errors.push(error as Error);
  const serving = await t.open();
  const runner = serve(serving, new Pipeline(step), { subject: "ask", onError, ...options });
  await serving.flush();
  return {
    ...t,
    serving,
    runner,
    errors,
    api: client(t.nc, chat, { timeoutMs: 30_000 }),
    async [Symbol.asyncDispose]() {
      await runner.stop({ timeoutMs: 0 });
      await t[Symbol.asyncDispose]();
    },
  };
}

/** The chunks, and then the error's code and text if there is one. */
export async function outcome(chunks: AsyncIterable<unknown>): Promise<unknown[]> {
  const seen = [];
  try {
    for await (const chunk of chunks) seen.push(chunk);
  } catch (error) {
    if (!(error instanceof CallError)) throw error;
    seen.push(`${error.code} ${error.message}`);
  }
  return seen;
}

/** An endless handler, and what has become of it. */
export function endless(chunk: (count: number) => number | string = (count) => count) {
  const state = { made: 0, ended: false, signal: undefined as AbortSignal | undefined };
  const step = answerWith(async function* (_, msg) {
    state.signal = msg.signal;
    try {
      while (true) yield chunk(++state.made);
    } finally {
      state.ended = true;
    }
  });
  return Object.assign(state, { step });
}

/** How many subscriptions the connection has. */
export const subscriptionsOf = (nc: unknown): number => Object(nc).protocol.subscriptions.size();
