/** The dead letter, a stored format. `docs/formats.md` describes it. */

import type { MsgHdrsImpl } from "@nats-io/nats-core";
import type * as js from "@nats-io/jetstream";
import type { MsgHdrs } from "../../core/client_types.ts";
import { failedStep } from "../../core/run_steps.ts";
import { failureSite } from "../../internal/failure_site.ts";
import { CONTROL_HEADER } from "../../internal/headers.ts";
import { toHeaders } from "../../internal/outgoing_headers.ts";
import { concat, toBytes } from "../../internal/text/bytes.ts";
import { decodeText } from "../../internal/text/decode.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import type { Confirmation } from "../persist/confirmer.ts";
import { deliveryId } from "../persist/output_id.ts";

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

type Original = js.JsMsg & { salvageHeaders(): [string, string[]][] };

const ORIGINAL = "Msgpipe-Original-";
const MAX_ERROR_LENGTH = 1024;
/** A stream takes no larger header block. */
const MAX_HEADER_BYTES = 65_535;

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

/** Writes a dead letter through `send`, in messages of at most `limit` bytes. */
export async function writeDeadLetter(
  original: Original,
  error: unknown,
  limit: number,
  send: (data: Uint8Array, headers: MsgHdrs) => Promise<Confirmation>,
): Promise<void> {
  const { info, data } = original;
  const id = `mp1-dead.${deliveryId(info)}`;
  const { entries, whole: readable } = originalHeaders(original);
  const text = (readable ? "" : "(some of its headers could not be decoded) ") + messageOf(error);
  const { route, callback } = failureSite(error, original);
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

  // Under their own names, the original's control headers would act on the dead-letter stream.
  const whole = headersOf(
    entries.map((
      [name, values],
    ) => [CONTROL_HEADER.test(name) ? ORIGINAL + name : name, values]),
    fields,
  );
  const headerBytes = whole.encode().length;
  if (headerBytes <= MAX_HEADER_BYTES && headerBytes + data.length <= limit) {
    await send(data, whole);
    return;
  }

  // The parts go first, so that a letter never names one that is not there.
  const packed = concat([toBytes(`${JSON.stringify(entries)}\n`), data]);
  const sequences: number[] = [];
  for (let at = 0; at < packed.length;) {
    const headers = headersOf([], { "Nats-Msg-Id": `${id}.${limit}.${at}`, "Msgpipe-Part-Of": id });
    const room = limit - headers.encode().length;
    if (room <= 0) throw new Error(`a dead letter's headers do not fit in ${limit} bytes`);
    sequences.push((await send(packed.subarray(at, at += room), headers)).seq);
  }
  await send(new Uint8Array(), headersOf([], { ...fields, "Msgpipe-Parts": sequences.join(",") }));
}

/** The letter in a stored message, and the sequences of its parts; `undefined` if it is none. */
export async function readDeadLetter(
  stored: Pick<js.StoredMsg, "header" | "data">,
  fetchPart: (
    sequence: number,
  ) => Promise<Pick<js.StoredMsg, "header" | "data"> | null | undefined>,
): Promise<{ letter: DeadLetter; parts: number[] } | undefined> {
  const field = (name: string) => stored.header.get(`Msgpipe-${name}`);
  if (!field("Version")) return undefined;
  if (field("Version") !== "1") {
    throw new Error(
      `the dead letter has version ${show(field("Version"))}; upgrade msgpipe to read it`,
    );
  }

  let { data } = stored;
  let entries = [...stored.header].flatMap(([name, values]): [string, string[]][] => {
    if (name.startsWith(ORIGINAL)) return [[name.slice(ORIGINAL.length), values]];
    return CONTROL_HEADER.test(name) ? [] : [[name, values]];
  });
  const parts = field("Parts") ? field("Parts").split(",").map(Number) : [];
  if (parts.length > 0) {
    const chunks: Uint8Array[] = [];
    for (const sequence of parts) {
      const part = await fetchPart(sequence);
      if (part?.header.get("Msgpipe-Part-Of") !== stored.header.get("Nats-Msg-Id")) {
        throw new Error(`the dead letter's part at sequence ${sequence} is gone`);
      }
      chunks.push(part.data);
    }
    const packed = concat(chunks);
    const end = packed.indexOf(0x0a);
    entries = JSON.parse(decodeText(packed.subarray(0, end)));
    data = packed.subarray(end + 1);
  }

  const letter = {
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
  return { letter, parts };
}

/** Names the one consumer, as `stream.consumer`, that a redriven message is for. */
export const REDRIVE_HEADER = "Msgpipe-Redrive";

/** The headers to send a letter back with: the fullest first, then those for a tighter fit. */
export function redriveHeaders(letter: DeadLetter, id: string): (MsgHdrs | undefined)[] {
  const own = [...letter.headers].filter(([name]) =>
    name === "Nats-TTL" || !CONTROL_HEADER.test(name)
  );
  const target = { [REDRIVE_HEADER]: `${letter.stream}.${letter.consumer}` };
  return [
    headersOf(own, { ...target, "Nats-Msg-Id": `mp1-redrive.${id}` }),
    headersOf(own, target),
    own.length > 0 ? headersOf(own) : undefined,
  ];
}
