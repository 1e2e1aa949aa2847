/** Messages that the input stream's limit removes while workers hold them, beside those that count. */

import type { JetStreamClient } from "@nats-io/jetstream";

/** Workers postpone a message with this payload for ever, so only its removal frees its key. */
export const HELD = "held";

export const noiseSubject = (partition: number) => `in.${partition}.noise`;

/**
 * Each partition's noise subject is at the stream's `max_msgs_per_subject`, which is `limit`, with
 * its messages spread evenly among the others. So each new one pushes out the oldest. That is done
 * in step with `progress`, from 0 to 1, to remove the ones that the workers have just been given.
 */
export function pushOutNoise(
  js: JetStreamClient,
  { partitions, limit }: { partitions: number; limit: number },
  progress: () => Promise<number>,
) {
  let isFinishing = false;
  let isOver = false;
  let pushed = 0;
  async function catchUp(): Promise<void> {
    const due = partitions * Math.floor(limit * (isFinishing ? 1 : Math.min(1, await progress())));
    for (; pushed < due && !isOver; pushed++) await js.publish(noiseSubject(pushed % partitions));
  }
  const ended = (async () => {
    while (!isOver && pushed < partitions * limit) {
      // The server may be down, and the next round goes on from the same message.
      await catchUp().catch(() => {});
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
  })();
  return {
    /** Pushes out all that are left, without waiting for the workers. */
    finish: () => void (isFinishing = true),
    /** How many have been pushed out. */
    count: () => pushed,
    [Symbol.asyncDispose]() {
      isOver = true;
      return ended;
    },
  };
}
