import type { MutableMsg } from "../core/mutable_msg.ts";
import type { Outline } from "./outline.ts";

/**
 * How a message or a step ended. `dropped` is for `Dropped` and `Postponed`, `rejected` for
 * `Rejected`.
 */
export type Outcome = "ok" | "dropped" | "rejected" | "failed";

/** A message entering the pipeline, or one of its steps. */
export interface StartEvent {
  /** The name of the step, or of the pipeline. */
  readonly name: string;
  /** The step path: `"2.1"` is the first step inside the second. For the message it is `""`. */
  readonly path: string;
  /** The event of the step around this one, or of the message. The message's own has none. */
  readonly parent: StartEvent | undefined;
  /** The message itself, to be read and not edited. At an `ok` end it is the result. */
  readonly msg: MutableMsg;
}

/** The same object as the start event, with the ending filled in. */
export interface EndEvent extends StartEvent {
  /** How it ended. */
  readonly outcome: Outcome;
  /** How long it took, in milliseconds. */
  readonly durationMs: number;
  /** What was thrown, unless the outcome is `ok`. */
  readonly error: unknown;
}

/** Hears of each message and each step. It is not awaited, and what it throws is only logged. */
export interface Observer {
  /** Called before a message or a step runs. */
  start?(event: StartEvent): unknown;
  /** Called when it has ended. */
  end?(event: EndEvent): unknown;
  /** @internal */
  readonly [LAYER]?: Layer;
}

/** @internal */
export const LAYER: unique symbol = Symbol();

/**
 * A step's position in one observed pipeline.
 * @internal
 */
export interface Site extends Outline {
  readonly parent: Site | undefined;
  /** Whether it is inside a `SyncPipeline`, and so cannot be made to wait. */
  readonly sync: boolean;
  /** The connection of a step that sends. */
  readonly nc?: unknown;
}

/**
 * What an observer is to `observe`: a wrapper for each step. It is asked once for each step, so
 * it can prepare there, and can leave alone the steps that it has no use for.
 * @internal
 */
export interface Layer {
  /** Lower ranks go further out, so that a timer times neither a hold nor a snapshot. */
  rank: number;
  wrap(
    site: Site,
    call: (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>,
  ): (msg: MutableMsg) => MutableMsg | Promise<MutableMsg>;
}
