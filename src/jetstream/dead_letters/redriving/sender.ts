import type { MsgHdrsImpl } from "@nats-io/nats-core";
import { Rejected } from "../../../core/errors.ts";
import type { Connection } from "../../../internal/connection.ts";
import { readHeader } from "../../../internal/headers.ts";
import { toBytes } from "../../../internal/text/bytes.ts";
import { show } from "../../../internal/text/show.ts";
import type { JetStreamOptions } from "../../manager.ts";
import type { PubAck } from "../../persist/pub_ack.ts";
import { publisherOf } from "../../persist/publisher.ts";
import { transformsOf } from "../../subject_mapping/stream_routes.ts";
import { patternFor } from "../../subject_mapping/subject_transform.ts";
import { type DeadLetter, MAX_HEADER_BYTES, redriveHeaders } from "../dead_letter.ts";
import { InFlight } from "../in_flight.ts";
import { limitOf, storedSize } from "../stream_limits.ts";
import { arrives, type Copy, isCopy, pollingFor } from "./arrival.ts";
import { type EditedDeadLetter, FRESH_MS, Planner } from "./planner.ts";
import { canPushOut, NoRoom, requireRoom, type Room } from "./room.ts";
import { type Hop, parseSource, type Route, SOURCE_HEADER } from "./route.ts";

/** How long a dead letter waits for the consumers of a full stream to make room. */
const ROOM_WAIT_MS = 2000;
/** After a wait in vain, the dead letters behind it do not wait for the same thing for this long. */
const NO_WAIT_MS = 30_000;
/** How long a run that has stored a dead letter's message may take to remove the dead letter. */
const REMOVAL_MS = 2000;
/** The same, where there is no sign of such a run but that the stream is full. */
const BRIEF_REMOVAL_MS = 200;
/** How many dead letters are sent after one check of their stream. */
const MAX_UNCHECKED = 256;

type Headers = MsgHdrsImpl | undefined;

/** A dead letter on its way. */
interface Redrive {
  deadLetter: DeadLetter;
  id: string;
  route: Route;
  /** Whether the dead letter is still in its stream, by a check that is at most `staleMs` old. */
  isWanted(staleMs?: number): Promise<boolean>;
}

/** A stream's publish ack, and what it was of. */
interface Published extends PubAck {
  copy: Copy;
}

/** Sends dead letters back, each only if it will reach its consumer and push out nothing unread. */
export class RedriveSender {
  readonly #nc: Connection;
  readonly #options: JetStreamOptions | undefined;
  readonly #deadLetterStream: string;
  readonly planner: Planner;
  /** Resolves when the latest dead letter has been published, so that the next may be. */
  #published: Promise<unknown> = Promise.resolve();
  readonly #unacked = new InFlight();
  /** For each stream, what its last check left to spare. */
  readonly #spare = new Map<string, Room["spare"] & { until: number }>();
  /** When a wait for room in a stream, or for a message to reach it, last ended in vain. */
  readonly #stayedFullAt = new Map<string, number>();
  readonly #neverArrivedAt = new Map<string, number>();

  constructor(nc: Connection, options: JetStreamOptions | undefined, deadLetterStream: string) {
    this.#nc = nc;
    this.#options = options;
    this.#deadLetterStream = deadLetterStream;
    this.planner = new Planner(nc, options);
  }

  /**
   * Resolves once the dead letter's stream has the message again. Dead letters are published in the
   * order of the calls. `id` names the dead letter, and `isWanted` is asked just before it is
   * published. The result is false if it was not wanted, or if the stream had it already.
   */
  async send(
    deadLetter: EditedDeadLetter,
    id: string,
    isWanted: Redrive["isWanted"],
  ): Promise<boolean> {
    const earlier = this.#published;
    let letNextGo!: () => void;
    this.#published = new Promise<void>((resolve) => letNextGo = resolve);
    try {
      await earlier;
      const { consumer, ...route } = await this.planner.planFor(deadLetter);
      const redrive = { deadLetter: { ...deadLetter, consumer }, id, route, isWanted };
      if (!await isWanted()) return false;
      const published = this.#hasRoomToSpare(redrive)
        ? await this.#sendAtOnce(redrive, letNextGo)
        : await this.#sendAlone(redrive);
      if (published?.duplicate) await requireStillStored(redrive, published);
      return !!published && !published.duplicate;
    } catch (error) {
      letNextGo();
      // Another redrive may have filled the stream with this very message, and now be finishing.
      const wait = pollingFor(BRIEF_REMOVAL_MS);
      while (error instanceof NoRoom && await wait()) if (!await isWanted(0)) return false;
      throw error;
    } finally {
      letNextGo();
    }
  }

  /** Takes the room for the dead letter, if it is known to be there. */
  #hasRoomToSpare({ deadLetter, id, route: { hops } }: Redrive): boolean {
    if (hops.length > 1) return false;
    if (!canPushOut(hops[0].config)) return true;
    const spare = this.#spare.get(deadLetter.stream);
    if (!spare || performance.now() > spare.until) return false;
    spare.messages--;
    spare.bytes -= sizeIn(hops[0], deadLetter.data, redriveHeaders(deadLetter, id)[0]);
    return spare.messages >= 0 && spare.bytes >= 0;
  }

  /** Lets the next dead letter go without waiting for this one's publish ack. */
  #sendAtOnce({ deadLetter, id, route }: Redrive, letNextGo: () => void): Promise<Published> {
    const choices = redriveHeaders(deadLetter, id);
    const confirmed = this.#publish(route, deadLetter.data, choices);
    const maxBytes = Math.min(
      limitOf(route.hops[0].config.max_msg_size),
      limitOf(this.#nc.info?.max_payload),
    );
    // One that is too large is published again with fewer headers, and must not be overtaken.
    if (surelyFits(deadLetter.data, choices[0]!, maxBytes)) letNextGo();
    this.#unacked.add(confirmed.catch(() => {}), 0);
    return confirmed;
  }

  /** Looks at each stream of the route first, and follows the message to the last of them. */
  async #sendAlone(redrive: Redrive): Promise<Published | undefined> {
    const { deadLetter, route: { hops } } = redrive;
    await this.#unacked.finish();
    if (hops.length === 1) return await this.#publishIntoRoom(redrive);

    const [first, last] = [hops[0], hops.at(-1)!];
    const [from, to] = [show(first.config.name), show(last.config.name)];
    if (isRecent(this.#neverArrivedAt.get(deadLetter.stream))) {
      throw new Error(`stream ${to} did not copy the last letter's message from ${from}`);
    }
    const after = (await last.manager.streams.info(deadLetter.stream)).state.last_seq;
    const publishedAt = performance.now();
    const published = await this.#publishIntoRoom(redrive);
    if (!published || published.duplicate) return published;

    // An origin that was recreated counts from 1 again, and the link may wait for its old sequence.
    const originalSeq = last.config.mirror
      ? deadLetter.sequence
      : parseSource(readHeader(deadLetter.headers, SOURCE_HEADER)).seq ?? Infinity;
    const isNextInLine = hops.length === 2 && published.seq > originalSeq;
    const expected = { ...published.copy, after, isNextInLine, publishedAt };
    if (await arrives(last, expected, this.#timeoutMs)) return published;
    this.#neverArrivedAt.set(deadLetter.stream, performance.now());
    throw new Error(
      `stream ${from} has stored it, but it was not seen in ${to} within ${this.#timeoutMs} ms. ` +
        "See whether that stream's sources work, and discard the letter if its message has run",
    );
  }

  async #publishIntoRoom(redrive: Redrive): Promise<Published | undefined> {
    const { deadLetter, id, route } = redrive;
    const end = performance.now() + ROOM_WAIT_MS + this.#timeoutMs;
    let refused: { condition: string; error: unknown } | undefined;
    while (true) {
      const room = await this.#waitForRoom(redrive);
      if (!room) return undefined;
      const condition = this.#conditionFor(route, room);
      // Nothing was published in between, so it was not the condition that failed.
      if (refused && refused.condition === JSON.stringify(condition)) throw refused.error;
      const choices = redriveHeaders(deadLetter, id, condition).filter((headers) =>
        // A source tries for ever to copy a message that is too large for its stream.
        route.hops.slice(1).every((hop) =>
          deadLetter.data.length + headerBytesIn(hop, headers) <= limitOf(hop.config.max_msg_size)
        )
      );
      try {
        const published = await this.#publish(route, deadLetter.data, choices);
        const messages = Math.min(room.spare.messages, MAX_UNCHECKED);
        const until = performance.now() + FRESH_MS;
        if (route.hops.length === 1) {
          this.#spare.set(deadLetter.stream, { ...room.spare, messages, until });
        }
        return published;
      } catch (error) {
        if (!condition || error instanceof Rejected || performance.now() > end) throw error;
        refused = { condition: JSON.stringify(condition), error };
      }
    }
  }

  /** The room in the route's first stream, once all have some. None if it is no longer wanted. */
  async #waitForRoom(redrive: Redrive): Promise<Room | undefined> {
    const { stream } = redrive.deadLetter;
    const mayWait = !isRecent(this.#stayedFullAt.get(stream));
    const wait = pollingFor(mayWait ? ROOM_WAIT_MS : 0);
    while (await redrive.isWanted()) {
      try {
        return await this.#checkRoute(redrive);
      } catch (error) {
        if (!(error instanceof NoRoom)) throw error;
        if (await wait()) continue;
        if (mayWait) this.#stayedFullAt.set(stream, performance.now());
        throw error;
      }
    }
  }

  async #checkRoute({ deadLetter, id, route: { hops } }: Redrive): Promise<Room> {
    const longestCondition = { "Nats-Expected-Last-Subject-Sequence": Number.MAX_SAFE_INTEGER };
    const [fullest] = redriveHeaders(deadLetter, id, longestCondition);
    const rooms = [];
    for (const [at, hop] of hops.entries()) {
      const { name, max_bytes } = hop.config;
      const size = sizeIn(hop, deadLetter.data, fullest);
      if (size > limitOf(max_bytes)) {
        throw new Error(
          `stream ${show(name)} has max_bytes ${max_bytes}, and it needs ${size}; raise that`,
        );
      }
      const next = hops.at(at + 1);
      const holdsDeadLetters = name === this.#deadLetterStream && !hop.api;
      const consumer = next ? undefined : deadLetter.consumer;
      rooms.push(await requireRoom(hop, size, { next, holdsDeadLetters, consumer }));
    }
    // Only the first stream can check a condition, and it can stand in for those behind it.
    return rooms.slice(1).some(({ isTight }) => isTight)
      ? { ...rooms[0], isTight: true, lastSeqOnSubject: undefined }
      : rooms[0];
  }

  /** Has the stream refuse the message if another has taken the room since it was looked at. */
  #conditionFor({ subject, hops }: Route, room: Room): Record<string, number> | undefined {
    const isAtLeast = (version: string) =>
      (this.#nc.info?.version?.localeCompare(version, "en", { numeric: true }) ?? -1) >= 0;
    // An older server checks a condition again in each stream that copies the message, which
    // then stops copying.
    if (!room.isTight || !isAtLeast("2.10.14")) return undefined;
    // For the second kind that is so in mirrors for longer. Only its subject must then hold still.
    if (room.lastSeqOnSubject !== undefined && subject === hops[0].storedAs && isAtLeast("2.12")) {
      return { "Nats-Expected-Last-Subject-Sequence": room.lastSeqOnSubject };
    }
    return { "Nats-Expected-Last-Sequence": room.lastSeq };
  }

  async #publish(route: Route, data: Uint8Array, choices: Headers[]): Promise<Published> {
    const { subject, hops: [{ config: { name }, api }] } = route;
    const options = api ? { timeout: this.#timeoutMs } : this.#options;
    const publisher = publisherOf(this.#nc);
    let tooLarge;
    for (const headers of choices) {
      try {
        const pubAck = await publisher.send(subject, data, headers, { source: undefined }, options);
        if (pubAck.stream === name) {
          return { ...pubAck, copy: { id: headers?.get("Nats-Msg-Id") ?? "", data } };
        }
        throw new Error(
          `${subject} went to stream ${show(pubAck.stream)}, not to ${show(name)}; ` +
            "see whether the account maps that subject to another",
        );
      } catch (error) {
        if (!(error instanceof Rejected && error.code === 413)) throw error;
        tooLarge = error;
      }
    }
    throw tooLarge ?? new Rejected(413, "it is above the max_msg_size of a stream on its way");
  }

  get #timeoutMs(): number {
    return this.#options?.timeout ?? 5000;
  }
}

/** A stream calls an id a duplicate for its whole window, even if the message has been removed. */
async function requireStillStored(redrive: Redrive, { seq, copy }: Published): Promise<void> {
  const { hops } = redrive.route;
  const { manager, config: { name }, storedAs } = hops.at(-1)!;
  const query = hops.length === 1 ? { seq } : { last_by_subj: patternFor(storedAs) };
  const wait = pollingFor(REMOVAL_MS);
  do {
    if (!await redrive.isWanted(0)) return;
    if (isCopy(await manager.streams.getMessage(name, query).catch(() => undefined), copy)) return;
  } while (await wait());
  throw new Error(
    `an earlier run sent it, but its message is not to be seen in ${show(name)}. Discard the ` +
      "letter if that has run, or redrive it again once the duplicate window has passed",
  );
}

function isRecent(time = -Infinity): boolean {
  return performance.now() - time < NO_WAIT_MS;
}

/** The most that a message counts against the stream's `max_bytes`. */
function sizeIn(hop: Hop, data: Uint8Array, headers: Headers): number {
  return storedSize(hop.config, hop.storedAs, headerBytesIn(hop, headers), data.length);
}

/** A source adds a header with its name, its transforms, the old subject and some numbers. */
function headerBytesIn({ source, storedAs }: Hop, headers: Headers): number {
  const own = headers?.encode().length ?? 0;
  if (!source) return own;
  return own + 100 + toBytes(source.name + JSON.stringify(transformsOf(source)) + storedAs).length;
}

/** Judged without encoding the headers: a character takes at most three bytes. */
function surelyFits(data: Uint8Array, headers: MsgHdrsImpl, maxBytes: number): boolean {
  const headerBytes = 3 * headers.toString().length;
  return headerBytes <= MAX_HEADER_BYTES && headerBytes + data.length <= maxBytes;
}
