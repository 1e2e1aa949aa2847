/** The dead letter, a stored format. `docs/formats.md` describes it. */

import type { MsgHdrsImpl } from "@nats-io/nats-core";
import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { Rejected } from "../../core/errors.ts";
import { failedStep } from "../../core/run_steps.ts";
import type { Scope } from "../../core/scope.ts";
import { failureSite } from "../../internal/failure_site.ts";
import { CONTROL_HEADER, readHeader } from "../../internal/headers.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { concat, toBytes } from "../../internal/text/bytes.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { deliveryId } from "../persist/output_id.ts";
import { causesOf, parseCauses } from "./causes.ts";

/** A message that `consume` gave up on. */
export interface DeadLetter {
  /** The subject that it was published to. */
  subject: string;
  /** The stream that held it. */
  stream: string;
  /** The consumer that failed it. */
  consumer: string;
  /** Its sequence in that stream. */
  sequence: number;
  /** How often it was delivered. */
  deliveries: number;
  /** The step that failed, or `""` if that is not known. */
  step: string;
  /** The pattern of the route in which it failed, if any. */
  route?: string;
  /** The name of the callback that failed, if it has one. */
  callback?: string;
  /** The error's text, cut to 1,024 characters. */
  error: string;
  /** Its payload. */
  data: Uint8Array;
  /** Its headers. */
  headers: MsgHdrs;
}

/** The delivery that a dead letter is made of. */
export type Original = js.JsMsg & {
  salvageHeaders(): [string, string[]][];
  runnerScope?: Scope | undefined;
};

const ORIGINAL = "Msgpipe-Original-";
const MAX_ERROR_LENGTH = 1024;
/** A stream takes no larger header block. */
export const MAX_HEADER_BYTES = 65_535;

function headersOf(
  entries: Iterable<[string, string[]]>,
  fields: Record<string, unknown> = {},
): MsgHdrsImpl {
  const own = Object.entries(fields).map(([name, value]): [string, string[]] => [
    name,
    [`${value}`.replace(/[\r\n]+/g, " ").trim()],
  ]);
  return toHeaders([...entries, ...own]);
}

/** The original's headers, or as many as can be read when the client refuses one of them. */
function originalHeaders(original: Original): { entries: [string, string[]][]; whole: boolean } {
  try {
    return { entries: [...original.headers ?? []], whole: true };
  } catch {
    return { entries: original.salvageHeaders(), whole: false };
  }
}

/** The `Rejected` code, and as many causes as fit in `room` characters. Older readers skip both. */
function detailsOf(error: unknown, room: number): Record<string, unknown> {
  const causes = causesOf(error);
  // The innermost cause says the most, so the outer ones go first.
  while (causes.length > 0 && JSON.stringify(causes).length > room) causes.shift();
  return {
    ...error instanceof Rejected && { "Msgpipe-Code": error.code },
    ...causes.length > 0 && { "Msgpipe-Causes": JSON.stringify(causes) },
  };
}

/** A message to publish. */
export interface Outgoing {
  data: Uint8Array;
  headers: MsgHdrsImpl;
}

/** A dead letter, as the messages that are to be stored. */
export interface PackedDeadLetter {
  /** None if it fits in one message. They are stored first, so that none is ever missing. */
  parts: Outgoing[];
  /** The dead letter itself, given the sequences of its parts. */
  head(sequences: number[]): Outgoing;
}

/** The `Nats-Msg-Id` of a delivery's dead letter. */
export function deadLetterId(info: js.DeliveryInfo): string {
  return `mp1-dead.${deliveryId(info)}`;
}

/** Makes a dead letter, in messages of at most `limit` bytes. */
export function packDeadLetter(
  original: Original,
  error: unknown,
  id: string,
  limit: number,
): PackedDeadLetter {
  const { info, data } = original;
  const { entries, whole: readable } = originalHeaders(original);
  const text = (readable ? "" : "(some of its headers could not be decoded) ") + messageOf(error);
  const { route, callback } = failureSite(error, original.runnerScope);
  const fields = {
    "Nats-Msg-Id": id,
    "Msgpipe-Version": 1,
    "Msgpipe-Subject": original.subject,
    "Msgpipe-Stream": info.stream,
    "Msgpipe-Consumer": info.consumer,
    "Msgpipe-Sequence": info.streamSequence,
    "Msgpipe-Deliveries": info.deliveryCount,
    "Msgpipe-Step": (failedStep(error) ?? "").slice(0, 100),
    ...route && { "Msgpipe-Route": route.slice(0, 100) },
    ...callback && { "Msgpipe-Callback": callback.slice(0, 100) },
    "Msgpipe-Error": text.slice(0, Math.min(MAX_ERROR_LENGTH, limit / 8)),
  };
  const details = detailsOf(error, limit / 8);

  // Under their own names, the original's control headers would act on the dead-letter stream.
  const whole = headersOf(
    entries.map((
      [name, values],
    ) => [CONTROL_HEADER.test(name) ? ORIGINAL + name : name, values]),
    { ...fields, ...details },
  );
  const headerBytes = whole.encode().length;
  if (headerBytes <= MAX_HEADER_BYTES && headerBytes + data.length <= limit) {
    return { parts: [], head: () => ({ data, headers: whole }) };
  }

  const packed = concat([toBytes(`${JSON.stringify(entries)}\n`), data]);
  const parts: Outgoing[] = [];
  for (let at = 0; at < packed.length;) {
    const headers = headersOf([], { "Nats-Msg-Id": `${id}.${limit}.${at}`, "Msgpipe-Part-Of": id });
    const room = limit - headers.encode().length;
    if (room <= 0) throw new Error(`a dead letter's headers do not fit in ${limit} bytes`);
    parts.push({ data: packed.subarray(at, at + room), headers });
    at += room;
  }
  function head(sequences: number[]): Outgoing {
    const needed = { ...fields, "Msgpipe-Parts": sequences.join(",") };
    const detailed = headersOf([], { ...needed, ...details });
    const fits = detailed.encode().length <= limit;
    return { data: new Uint8Array(), headers: fits ? detailed : headersOf([], needed) };
  }
  return { parts, head };
}

type Message = Pick<js.StoredMsg, "header" | "data">;

/** What a stored dead letter says. */
export interface DeadLetterContents {
  deadLetter: DeadLetter;
  code: number | undefined;
  causes: string[];
}

/** A stored message's header, or `""`. The client can decode every header that we write. */
export function headerOf(stored: Message, name: string): string {
  try {
    return stored.header.get(name);
  } catch {
    return "";
  }
}

/** Whether a stored message is a dead letter, and not a part of one or somebody else's message. */
export function isDeadLetter(stored: Message): boolean {
  return !!headerOf(stored, "Msgpipe-Version");
}

/** Whether a stored message is a dead letter or a part of one. */
export function isDeadLetterOrPart(stored: Message): boolean {
  return isDeadLetter(stored) || !!headerOf(stored, "Msgpipe-Part-Of");
}

/** The sequences that a dead letter names as its parts. */
export function partsOf({ header }: Message): number[] {
  const list = header.get("Msgpipe-Parts");
  return list ? list.split(",").map(Number) : [];
}

/** Whether a stored message is a part of this dead letter. */
export function isPartOf(deadLetter: Message, part: Message | undefined): part is Message {
  return part?.header.get("Msgpipe-Part-Of") === deadLetter.header.get("Nats-Msg-Id");
}

/** Reads a dead letter, and joins its parts. Throws if it cannot be read whole. */
export async function readDeadLetter(
  stored: Message,
  fetchPart: (sequence: number) => Promise<Message | undefined>,
): Promise<DeadLetterContents> {
  // One pass over the headers, because each `header.get` makes one of its own.
  const fields = new Map<string, string>();
  let entries: [string, string[]][] = [];
  for (const [name, values] of stored.header) {
    if (name.startsWith(ORIGINAL)) entries.push([name.slice(ORIGINAL.length), values]);
    else if (name.startsWith("Msgpipe-")) fields.set(name.slice("Msgpipe-".length), values[0]);
    else if (!CONTROL_HEADER.test(name)) entries.push([name, values]);
  }
  const field = (name: string) => fields.get(name) ?? "";
  if (field("Version") !== "1") {
    throw new Error(
      `the dead letter has version ${show(field("Version"))}; upgrade msgpipe to read it`,
    );
  }

  let { data } = stored;
  if (field("Parts")) {
    const chunks: Uint8Array[] = [];
    for (const sequence of partsOf(stored)) {
      const part = await fetchPart(sequence);
      if (!isPartOf(stored, part)) {
        throw new Error(`the dead letter's part at sequence ${sequence} is gone`);
      }
      chunks.push(part.data);
    }
    const packed = concat(chunks);
    const end = packed.indexOf(0x0a);
    entries = JSON.parse(decodeText(packed.subarray(0, end)));
    data = packed.subarray(end + 1);
  }

  const deadLetter = {
    subject: field("Subject"),
    stream: field("Stream"),
    consumer: field("Consumer"),
    sequence: Number(field("Sequence")),
    deliveries: Number(field("Deliveries")),
    step: field("Step"),
    ...field("Route") && { route: field("Route") },
    ...field("Callback") && { callback: field("Callback") },
    error: field("Error"),
    data,
    headers: headersOf(entries),
  };
  const code = field("Code") ? Number(field("Code")) : undefined;
  return { deadLetter, code, causes: parseCauses(field("Causes")) };
}

/**
 * The `durable_name` that `consume` was given. With partitions, that is the consumer's name without
 * the number at its end, which is also a token of every subject that the partition reads.
 */
export function durableOf({ consumer, subject }: Pick<DeadLetter, "consumer" | "subject">): string {
  const [, durable, partition] = /^(.+)-(\d+)$/.exec(consumer) ?? [];
  return durable && subject.split(".").includes(partition) ? durable : consumer;
}

/** Names the one consumer, as `stream.consumer`, that a redriven message is for. */
const REDRIVE_HEADER = "Msgpipe-Redrive";

/** Whether `redrive` sent this for a consumer other than the one that received it. */
export function isRedrivenForAnother(msg: js.JsMsg, { retention }: js.StreamConfig): boolean {
  try {
    const target = readHeader(msg.headers, REDRIVE_HEADER);
    if (!target) return false;
    const [stream, consumer] = target.split(".");
    // In a work queue no other consumer gets the message, and an ack would remove it.
    return stream !== msg.info.stream ||
      (consumer !== msg.info.consumer && retention !== "workqueue");
  } catch {
    // Headers that the client cannot decode fail the step that reads them, not the runner.
    return false;
  }
}

/** Whether a header of the original goes back with it. */
export function isRedriven(name: string): boolean {
  return name === "Nats-TTL" || !CONTROL_HEADER.test(name);
}

/**
 * The headers to send a dead letter back with: the fullest first, then those for a tighter fit.
 * `condition` is one that the stream checks before it stores the message.
 */
export function redriveHeaders(
  deadLetter: DeadLetter,
  id: string,
  condition?: Record<string, number>,
): (MsgHdrsImpl | undefined)[] {
  const own = [...deadLetter.headers].filter(([name]) => isRedriven(name));
  const target = { [REDRIVE_HEADER]: `${deadLetter.stream}.${deadLetter.consumer}`, ...condition };
  return [
    headersOf(own, { ...target, "Nats-Msg-Id": `mp1-redrive.${id}` }),
    headersOf(own, target),
    own.length > 0 ? headersOf(own) : undefined,
  ];
}
