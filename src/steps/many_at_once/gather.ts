import { type MutableMsg, scopeOf } from "../../core/mutable_msg.ts";
import { type Scope, throwIfAborted } from "../../core/scope.ts";
import { SCOPE } from "../../core/state.ts";
import { abandon } from "../../internal/async/abort.ts";
import { then } from "../../internal/async/then.ts";
import { defineStep, defineWrapper } from "../../internal/define_step.ts";
import { requireFunction, requireThat } from "../../internal/options.ts";
import { forking } from "../../internal/step_path/forking.ts";
import { enter } from "../../internal/step_path/nesting.ts";
import type { Callback } from "../../internal/step_types.ts";
import { show } from "../../internal/text/show.ts";
import { unlessDropped } from "../failure/failures.ts";

/**
 * A task of {@linkcode gather}. `run` is a method so that its third parameter can be annotated.
 * @internal
 */
export type Task<T, R, Name, C = unknown> = Callback<T, R, C> | {
  needs: readonly Name[];
  run(value: T, msg: MutableMsg<T, C>, needed: Record<string, unknown>): R;
};

/** The scope of one task, with the results that it needs. */
type TaskScope = Scope & { needed: Record<string, unknown> };

/**
 * Runs named tasks side by side, each as early as its `needs` allow, and makes their results the
 * value. The first failure fails the message and aborts the other tasks. A task that throws
 * `Dropped` drops the message, once the others have finished.
 *
 * @example
 * ```ts
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { gather, json } from "@msgpipe/msgpipe/steps";
 *
 * new Pipeline(json<{ id: number }>(), gather({
 *   user: (order) => Promise.resolve({ id: order.id, tier: 2 }),
 *   discount: {
 *     needs: ["user"],
 *     run: (_order, _msg, { user }: { user: { tier: number } }) => user.tier * 5,
 *   },
 * }));
 * ```
 */
export function gather<T, R, C = unknown>(
  tasks: { [Name in keyof R]: Task<T, R[Name], NoInfer<keyof R>, C> },
): (msg: MutableMsg<T, C>) => Promise<MutableMsg<{ [Name in keyof R]: Awaited<R[Name]> }>> {
  const entries = Object.entries<Task<unknown, unknown, string>>(tasks as never ?? {});
  requireThat(entries.length, "gather: tasks", "an object with one task or more", tasks);

  // A task is a step from the message to its result.
  const children = entries.map(([label, task]) => {
    const { needs = [], run } = typeof task === "function" ? { run: task } : { ...task };
    requireFunction(`gather: task ${show(label)}`, run);
    requireThat(Array.isArray(needs), `gather: the needs of ${show(label)}`, "a list", needs);
    const step = defineStep(
      label,
      (msg) =>
        then(run(msg.value, msg, (scopeOf(msg) as TaskScope).needed), (result) => {
          msg.value = result;
          return msg;
        }),
    );
    return { label, needs: needs as string[], step };
  });
  const order = startOrder(children);

  const { fork, info } = forking("copies", []);
  return defineWrapper(
    "gather",
    { ...info, flow: "parallel" },
    children,
    (calls) => async (msg) => {
      const pathFor = fork(msg);
      const shared = enter(msg);
      const results = new Map<string, Promise<unknown>>();
      const collect = async (names: string[]) =>
        Object.fromEntries(
          await Promise.all(names.map(async (name) => [name, await results.get(name)])),
        );
      const start = async (index: number) => {
        const { needs } = children[index];
        const needed = needs.length ? await collect(needs) : {};
        throwIfAborted(shared[SCOPE]);
        const copy = enter(shared, pathFor(`g${index + 1}`));
        (scopeOf(copy) as TaskScope).needed = needed;
        return (await calls[index](copy)).value;
      };
      for (const index of order) results.set(children[index].label, start(index));
      try {
        await Promise.all([...results.values()].map((result) => result.catch(unlessDropped)));
      } catch (error) {
        const reason = new Error("another task of gather failed", { cause: error });
        abandon(scopeOf(shared), reason, Promise.allSettled(results.values()));
        throw error;
      }
      msg.value = await collect(children.map(({ label }) => label));
      return msg;
    },
  );
}

/** The tasks' indexes, each after those that it needs. Refuses an unknown need and a cycle. */
function startOrder(tasks: readonly { label: string; needs: readonly string[] }[]): number[] {
  const order = new Set<number>();
  function visit(name: string, trail: string[]): void {
    const index = tasks.findIndex(({ label }) => label === name);
    if (index < 0) {
      throw new TypeError(`gather: ${show(trail.at(-1))} needs ${show(name)}, which is no task`);
    }
    if (trail.includes(name)) {
      const cycle = [...trail.slice(trail.indexOf(name)), name].join(" -> ");
      throw new TypeError(`gather: tasks need each other in a cycle: ${cycle}`);
    }
    if (order.has(index)) return;
    for (const need of tasks[index].needs) visit(need, [...trail, name]);
    order.add(index);
  }
  for (const { label } of tasks) visit(label, []);
  return [...order];
}
