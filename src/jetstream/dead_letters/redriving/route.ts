/** The way back into a stream: the subject to publish to, and the streams that the message passes. */

import type * as js from "@nats-io/jetstream";
import { show } from "../../../internal/text/show.ts";
import { ifFound } from "../../manager.ts";
import {
  listensTo,
  MAX_HOPS,
  subjectFromSource,
  transformsOf,
  upstreamsOf,
} from "../../subject_mapping/stream_routes.ts";
import { applyTransform, mayGive, undoTransform } from "../../subject_mapping/subject_transform.ts";
import { headerOf } from "../dead_letter.ts";

/** The server sets this on a message that a stream has copied from one of its sources. */
export const SOURCE_HEADER = "Nats-Stream-Source";

/** A stream, and how to reach it. */
export interface Stream {
  config: js.StreamConfig;
  manager: js.JetStreamManager;
  /** Its API's prefix, if it is in another domain or account. */
  api: string | undefined;
}

/** A stream on a route. */
export interface Hop extends Stream {
  /** The message's subject there. A token that cannot be foreseen is `*`. */
  storedAs: string;
  /** By which it copies from the hop before. The first hop has none. */
  source?: js.StreamSource;
}

export interface Route {
  subject: string;
  /** The first confirms the message, and the last is the dead letter's own stream. */
  hops: Hop[];
}

export type FindStream = (name: string, api: string | undefined) => Promise<Stream | undefined>;

/** What is known of the original in one stream. */
export interface Trace {
  subject: string;
  seq: number | undefined;
  /** Its `Nats-Stream-Source`: `""` if it has none, and `undefined` if that is not known. */
  sourceHeader: string | undefined;
}

/** What a `Nats-Stream-Source` says. Older servers write only the first fields. */
export function parseSource(header = ""): { stream?: string; seq?: number; subject?: string } {
  const [name, seq, _filter, _transform, subject] = header.split(" ");
  // A stream of another domain has a colon and a hash after its name.
  return seq ? { stream: name, seq: Number(seq), subject } : {};
}

/** The routes that store the message in `stream` under its old subject, or as near as can be. */
export async function routesInto(
  stream: Stream,
  trace: Trace,
  find: FindStream,
  hops: number = MAX_HOPS,
): Promise<Route[]> {
  const { config } = stream;
  const transform = config.subject_transform;
  const direct = [...new Set([undoTransform(transform, trace.subject), trace.subject])]
    .filter((subject) => subject !== undefined)
    .filter((subject) => listensTo(config, subject))
    .map((subject) => ({
      subject,
      hops: [{ ...stream, storedAs: applyTransform(transform, subject) }],
    }));
  if (hops === 0 || direct.some(({ hops }) => hops[0].storedAs === trace.subject)) return direct;

  const origin = await originOf(stream, trace, find);
  if (!origin) return direct;
  const { source, upstream, before } = origin;
  const storedAs = applyTransform(transform, subjectFromSource(source, before.subject)!);
  const through = (await routesInto(upstream, before, find, hops - 1))
    .filter(({ hops }) => hops.at(-1)!.storedAs === before.subject)
    .map(({ subject, hops }) => ({ subject, hops: [...hops, { ...stream, storedAs, source }] }));
  return [...direct, ...through];
}

interface Origin {
  source: js.StreamSource;
  upstream: Stream;
  before: Trace;
}

/** Where the stream copied the message from. Throws if it may have been one of several places. */
async function originOf(
  { config, api }: Stream,
  trace: Trace,
  find: FindStream,
): Promise<Origin | undefined> {
  if (!config.mirror && trace.sourceHeader === "") return undefined;
  // A mirror keeps a message's sequence and headers as they are.
  const said = config.mirror ? { seq: trace.seq } : parseSource(trace.sourceHeader);
  const sourceHeader = config.mirror ? trace.sourceHeader : undefined;
  const sources = upstreamsOf(config).filter(({ name, external }) =>
    !said.stream || (external ? said.stream.startsWith(`${name}:`) : said.stream === name) ||
    said.stream.startsWith(`${name}:C=`)
  );
  const possible = possibleOrigins(config, sources, trace.subject);
  if (possible.length === 0) return undefined;

  const isOneStream = possible.every(({ source }) =>
    source.name === possible[0].source.name &&
    source.external?.api === possible[0].source.external?.api
  );
  if (!isOneStream) throw ambiguousOrigin(config, trace);
  const upstream = await find(possible[0].source.name, possible[0].source.external?.api ?? api);
  if (!upstream) return undefined;

  let before: Trace | undefined;
  const subject = said.subject ?? (possible.length === 1 ? possible[0].subject : undefined);
  if (subject) before = { subject, seq: said.seq, sourceHeader };
  // Where that is not enough, the original says the rest, if it is still there.
  if (said.seq && (!before || upstreamsOf(upstream.config).length > 0)) {
    before = await traceOf(upstream, said.seq) ?? before;
  }
  if (!before && possible.length > 1) throw ambiguousOrigin(config, trace);
  if (!before) return undefined;
  const source = sources.find((source) => {
    const handed = subjectFromSource(source, before.subject);
    return handed && incomingFor(config, trace.subject, handed);
  });
  return source && { source, upstream, before };
}

/** Whether the stream stored a message that came with this subject as `stored`, or would now. */
function incomingFor(config: js.StreamConfig, stored: string, incoming: string): boolean {
  const transform = config.subject_transform;
  return applyTransform(transform, incoming) === stored ||
    undoTransform(transform, stored) === incoming;
}

/** Each way in which a source may have brought the subject, with its old one if that can be told. */
function possibleOrigins(
  { subject_transform: own }: js.StreamConfig,
  sources: js.StreamSource[],
  stored: string,
): { source: js.StreamSource; subject: string | undefined }[] {
  // `undefined` stands for a subject that the stream's own transform has made unrecognisable.
  const incoming = new Set<string | undefined>();
  if (own && mayGive(own, stored)) incoming.add(undoTransform(own, stored));
  if (incoming.size === 0 || applyTransform(own, stored) === stored) incoming.add(stored);
  return sources.flatMap((source) =>
    transformsOf(source).flatMap((transform) =>
      [...incoming]
        .filter((subject) => subject === undefined || mayGive(transform, subject))
        .map((subject) => ({
          source,
          subject: subject && transform.dest ? undoTransform(transform, subject) : subject,
        }))
    )
  );
}

async function traceOf({ manager, config }: Stream, seq: number): Promise<Trace | undefined> {
  // A user who may not read that stream can still send back what has only one way.
  const stored = await ifFound(manager.streams.getMessage(config.name, { seq })).catch(() => {});
  if (!stored) return undefined;
  return { subject: stored.subject, seq, sourceHeader: headerOf(stored, SOURCE_HEADER) };
}

function ambiguousOrigin({ name }: js.StreamConfig, { subject }: Trace): Error {
  return new Error(
    `stream ${show(name)} gets ${show(subject)} from several origins, and which was this ` +
      "message's can no longer be told; publish the letter's payload to its first subject yourself",
  );
}
