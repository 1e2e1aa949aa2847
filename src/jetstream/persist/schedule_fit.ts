import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import type { MutableMsg } from "../../core/mutable_msg.ts";
import { showMade } from "../../internal/headers.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { show } from "../../internal/text/show.ts";
import { updateStreamCall } from "../stream_calls.ts";
import { listensTo } from "../subject_mapping/stream_routes.ts";
import { dueHeaders } from "./schedule_format.ts";

/** A schedule that is about to be stored. */
interface Planned {
  waitOn: string;
  /** Its own subject, below `waitOn`. */
  waitsOn: string;
  to: string;
  /** Whether `to` is the same for every message. */
  isFixed: boolean;
  at: number;
  headers: MsgHdrs | undefined;
}

/** The server looks for due messages a few times a second. */
const FIRING_MS = 1000;

/** Rejects a message that the stream could not publish when it is due. Nobody would hear of that. */
export function checkFits(stream: js.StreamConfig, msg: MutableMsg, planned: Planned): void {
  const { waitOn, waitsOn, to, isFixed, at, headers } = planned;
  if (to.startsWith(`${waitOn}.`) || !listensTo(stream, to)) {
    const right = `one of stream ${show(stream.name)}, outside ${waitOn}`;
    const call = updateStreamCall(stream.name, { subjects: [...stream.subjects, to] });
    const fix = isFixed ? `; if no other stream stores it, add it with ${call}` : "";
    throw new Rejected(
      400,
      `schedule: the subject must be ${right}, not ${showMade(to, msg)}${fix}`,
    );
  }
  const maxAgeMs = stream.max_age / 1e6;
  if (maxAgeMs > 0 && at + FIRING_MS > Date.now() + maxAgeMs) {
    const text = `its max_age of ${maxAgeMs} ms would remove the message before it is due`;
    throw new Rejected(400, `schedule: stream ${show(stream.name)} cannot keep it: ${text}`);
  }
  if (stream.max_msg_size > 0) {
    const kept = [...headers ?? []].filter(([name]) => name !== "Nats-Msg-Id");
    const size = msg.data.length + toHeaders([...kept, ...dueHeaders(waitsOn)]).encode().length;
    if (size > stream.max_msg_size) {
      const limit = `the max_msg_size of stream ${show(stream.name)} is ${stream.max_msg_size}`;
      throw new Rejected(413, `schedule: the due message would be ${size} bytes; ${limit}`);
    }
  }
}
