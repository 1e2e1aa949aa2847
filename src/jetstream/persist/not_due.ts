import type * as js from "@nats-io/jetstream";
import type { Incoming } from "../../core/client_types.ts";
import { Dropped } from "../../core/errors.ts";
import { readHeader } from "../../internal/headers.ts";
import { show } from "../../internal/text/show.ts";
import { setupError } from "../setup_error.ts";
import { CANCEL_HEADER, knowsSchedules } from "./schedule_format.ts";

/**
 * Why a consumer must not run this message, if it is a waiting schedule or a cancellation. With
 * `Dropped` it may be acked. Any other error ends the runner: an ack would remove the schedule.
 */
export function whyNotDue(msg: Incoming, stream: js.StreamConfig): Error | undefined {
  try {
    if (readHeader(msg.headers, CANCEL_HEADER)) return new Dropped("it cancels a schedule");
    if (!readHeader(msg.headers, "Nats-Schedule") || !knowsSchedules(stream)) return;
  } catch {
    // Headers that the client cannot decode fail the step that reads them, not the runner.
    return;
  }
  const isCopy = stream.mirror || stream.sources?.length;
  if (stream.retention === "limits" || isCopy) return new Dropped("a schedule that is not yet due");
  return setupError(
    "CONSUMER_UNUSABLE",
    `consume: the consumer reads the schedule that waits on ${show(msg.subject)}, and in stream ` +
      `${show(stream.name)} an ack would cancel it; give it a filter that leaves such subjects out`,
  );
}
