/** Random nestings of wrappers around `aggregate`, each with a model of what it must count. */

import { Dropped, type MutableMsg, Pipeline, Rejected } from "@msgpipe/msgpipe";
import { aggregate, type Bucket, partitionOf } from "@msgpipe/msgpipe/jetstream";
import * as s from "@msgpipe/msgpipe/steps";
import { turn } from "../../support/basics.ts";

// deno-lint-ignore no-explicit-any
type Step = (msg: any) => any;

/** All that decides how a step behaves: the message or part, and the attempts around it. */
export interface Input {
  id: string;
  attempts: string;
}

/** What the model says of one run. `effects` holds its counts, and the keys of its `dedupe` steps. */
interface Result {
  outcome: "ok" | "dropped" | "failed";
  effects: string[];
}

export interface Nesting {
  text: string;
  step: Step;
  /** `before` is what earlier work has counted and marked. */
  model(input: Input, before: string[]): Result;
}

const FAILED: Result = { outcome: "failed", effects: [] };
const ok = (effects: string[] = []): Result => ({ outcome: "ok", effects });
const inputOf = (msg: MutableMsg) => msg.context as unknown as Input;
export const ACCOUNTS = ["a", "b"];

/** A state is the list of its counts. */
export function drawNesting(seed: number, store: Bucket) {
  let draws = 0, nodes = 0, calls = 0;
  const hash = (text: string, range: number) =>
    partitionOf(`${text}/${seed}/${text}`, 1009) % range;
  const draw = (range: number) => hash(`draw ${draws++}`, range);
  // Of two different failures side by side, either may come first. So a seed has one kind.
  const isFinal = draw(3) === 0;
  const failure = () => isFinal ? new Rejected(400, "planned") : new Error("planned");

  function counting(): Nesting {
    const node = ++nodes;
    const accountOf = ({ id }: Input) => ACCOUNTS[hash(`${node} ${id}`, 2)];
    const countOf = (input: Input) => `${accountOf(input)} ${node} ${input.id} ${input.attempts}`;
    const add = (list: string[], _: unknown, msg: MutableMsg) => {
      const next = [...list, countOf(inputOf(msg))];
      return ++calls % 3 ? next : turn().then(() => next);
    };
    const key = (_: unknown, msg: MutableMsg) => accountOf(inputOf(msg));
    const step = aggregate(add, [], { store, name: `${seed}`, key });
    return { text: "count", step, model: (input) => ok([countOf(input)]) };
  }

  function risky(): Nesting {
    const node = ++nodes;
    const outcomeOf = ({ id, attempts }: Input) =>
      (["failed", "failed", "dropped"] as const)[hash(`${node} ${id} ${attempts}`, 8)] ?? "ok";
    const step = s.tap(async (_, msg) => {
      const outcome = outcomeOf(inputOf(msg));
      if (hash(`wait ${++calls}`, 3) === 0) await turn();
      if (outcome === "failed") throw failure();
      if (outcome === "dropped") throw new Dropped();
    });
    return { text: "risk", step, model: (input) => ({ outcome: outcomeOf(input), effects: [] }) };
  }

  function sequence(...parts: Nesting[]): Nesting {
    return {
      text: parts.map(({ text }) => text).join(", "),
      step: parts.reduce(
        (pipeline: Pipeline, { step }) => pipeline.pipe(step) as Pipeline,
        new Pipeline(),
      ),
      model(input, before) {
        const effects: string[] = [];
        for (const part of parts) {
          const result = part.model(input, [...before, ...effects]);
          if (result.outcome === "failed") return FAILED;
          effects.push(...result.effects);
          if (result.outcome === "dropped") return { outcome: "dropped", effects };
        }
        return ok(effects);
      },
    };
  }

  /** Runs all. One failure fails them all, and with `passesDrops` one drop drops the message. */
  function all(runs: ((before: string[]) => Result)[], before: string[], passesDrops = false) {
    const result = ok();
    for (const run of runs) {
      const { outcome, effects } = run([...before, ...result.effects]);
      if (outcome === "failed") return FAILED;
      if (outcome === "dropped" && passesDrops) result.outcome = outcome;
      result.effects.push(...effects);
    }
    return result;
  }

  function repeating(name: string, inner: Nesting, wrap: (step: Step) => Step): Nesting {
    const begin = s.provide("tries", () => ({ count: 0 }));
    const number = s.tap((_, msg) => {
      const { context } = msg as MutableMsg<unknown, Input & { tries: { count: number } }>;
      context.attempts += `.${++context.tries.count}`;
    });
    const attempts = wrap(new Pipeline(number, inner.step));
    return {
      text: `${name}(${inner.text})`,
      // In a branch, so that the number of the attempt stays inside it.
      step: s.broadcast(new Pipeline(begin, attempts)),
      model(input, before) {
        const attempt = (n: number) =>
          inner.model({ ...input, attempts: `${input.attempts}.${n}` }, before);
        const first = attempt(1);
        const last = first.outcome === "failed" && !isFinal ? attempt(2) : first;
        return all([() => last], before);
      },
    };
  }

  const plain = (step: Step, text: string): Nesting => ({ text, step, model: () => ok() });
  const twice: s.Policy = { execute: (fn) => fn().catch(() => fn()) };

  const WRAPPERS: ((inner: () => Nesting) => Nesting)[] = [
    (inner) => repeating("retry", inner(), (step) => s.retry(step, { attempts: 2, backoff: 0 })),
    (inner) => repeating("policy", inner(), (step) => s.policy(twice, step)),
    (inner) => {
      const [tried, handler] = [inner(), draw(2) ? counting() : plain((msg) => msg, "")];
      return {
        text: `recover(${tried.text}; ${handler.text})`,
        step: s.recover(tried.step, (_, msg) => handler.step(msg)),
        model(input, before) {
          const result = tried.model(input, before);
          return result.outcome === "failed" ? handler.model(input, before) : result;
        },
      };
    },
    (inner) => parts(inner(), true),
    (inner) => parts(inner(), false),
    (inner) => parts(deduping(inner()), !!draw(2), true),
    (inner) => deduping(inner()),
    (inner) => {
      const [a, b, isGather] = [inner(), inner(), !!draw(2)];
      return {
        text: `${isGather ? "gather" : "broadcast"}(${a.text}; ${b.text})`,
        step: isGather
          ? s.gather({ a: (_, msg) => a.step(msg), b: (_, msg) => b.step(msg) })
          : s.broadcast(a.step, b.step),
        model: (input, before) =>
          all([a, b].map((one) => (before) => one.model(input, before)), before, isGather),
      };
    },
    (inner) => {
      const [a, b, node] = [inner(), inner(), ++nodes];
      const holds = ({ id }: Input) => hash(`${node} ${id}`, 2) === 0;
      return {
        text: `when(${a.text}; ${b.text})`,
        step: s.when((_, msg) => holds(inputOf(msg)), a.step, b.step),
        model: (input, before) => (holds(input) ? a : b).model(input, before),
      };
    },
    (inner) => {
      const { text, step, model } = inner();
      return { text: `timeout(${text})`, step: s.named("timed", s.timeout(step, 600_000)), model };
    },
    (inner) => {
      const key = (_: unknown, msg: MutableMsg) => inputOf(msg).id;
      const once = s.once(`once ${seed} ${++nodes}`, () => 1, { store, key });
      return sequence(plain(once, "once"), inner());
    },
    (inner) => sequence(inner(), plain(s.batch(() => {}, { size: 2, ms: 1 }), "batch")),
  ];

  function deduping(body: Nesting): Nesting {
    const [inner, node] = [sequence(counting(), body), ++nodes];
    const markOf = ({ id }: Input) => `mark ${node} ${id}`;
    const shared = draw(2) ? { store, name: `${seed}` } : {};
    return {
      text: `dedupe(${inner.text})`,
      step: s.dedupe(inner.step, { ...shared, key: (_, msg) => markOf(inputOf(msg)) }),
      model(input, before) {
        if (before.includes(markOf(input))) return { outcome: "dropped", effects: [] };
        const { outcome, effects } = inner.model(input, before);
        return outcome === "failed" ? FAILED : { outcome, effects: [...effects, markOf(input)] };
      },
    };
  }

  function parts(inner: Nesting, hasHandler: boolean, isWhole = false): Nesting {
    const concurrency = draw(3) ? 4 : 1;
    // Side by side, duplicates have only one right outcome if `dedupe` is around all their work.
    const names = concurrency === 1 || isWhole ? ["x", "y", "x"] : ["x", "y", "z"];
    const name = s.tap((value, msg) => msg.context.id += `/${value}`);
    const options = { concurrency, onError: hasHandler ? () => {} : undefined };
    return {
      text: `each${concurrency}${hasHandler ? " with onError" : ""}(${inner.text})`,
      step: s.each(() => names, new Pipeline(name, inner.step), options),
      model: (input, before) =>
        all(
          names.map((name) => (before) => {
            const result = inner.model({ ...input, id: `${input.id}/${name}` }, before);
            return hasHandler && result.outcome === "failed" ? ok() : result;
          }),
          before,
        ),
    };
  }

  function nesting(depth: number): Nesting {
    if (depth === 0) return draw(4) ? sequence(counting(), risky()) : counting();
    const wrapped = WRAPPERS[draw(WRAPPERS.length)](() => nesting(draw(4) ? depth - 1 : 0));
    return sequence(...draw(4) ? [] : [counting()], wrapped, ...draw(2) ? [] : [risky()]);
  }

  return { ...nesting(1 + draw(3)), isFinal };
}
