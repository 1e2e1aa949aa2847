/**
 * Steps for payloads, routing, failure and fan-out. A bundler keeps only those in use.
 *
 * @module
 */

export { batch, type BatchOptions } from "./batch.ts";
export { broadcast } from "./broadcast.ts";
export { correlate } from "./correlate.ts";
export { type Codec, decode } from "./decode.ts";
export { decrypt } from "./decrypt.ts";
export { dedupe, type DedupeOptions } from "./dedupe.ts";
export { each, type EachOptions, type Splitter } from "./each.ts";
export { encode } from "./encode.ts";
export { encrypt } from "./encrypt.ts";
export { filter } from "./filter.ts";
export { gather } from "./gather.ts";
export { guard } from "./guard.ts";
export { gunzip, type GunzipOptions } from "./gunzip.ts";
export { gzip } from "./gzip.ts";
export { items } from "./items.ts";
export { json } from "./json.ts";
export { lines } from "./lines.ts";
export { map } from "./map.ts";
export { maxBytes } from "./max_bytes.ts";
export { ndjson } from "./ndjson.ts";
export { type Policy, policy } from "./policy.ts";
export { publish, type PublishStepOptions } from "./publish.ts";
export { rateLimit, type RateLimitOptions } from "./rate_limit.ts";
export { recover } from "./recover.ts";
export { removeHeader } from "./remove_header.ts";
export { request, type RequestStepOptions } from "./request.ts";
export { requireHeader } from "./require_header.ts";
export { retry, type RetryOptions } from "./retry.ts";
export { route } from "./route.ts";
export { scan } from "./scan.ts";
export { setHeader } from "./set_header.ts";
export { setSubject } from "./set_subject.ts";
export { tap } from "./tap.ts";
export { text } from "./text.ts";
export { timeout } from "./timeout.ts";
export { when } from "./when.ts";
export type { TextOptions, TextSplitter } from "./text_splitter.ts";
export type { Item } from "../core/item.ts";
