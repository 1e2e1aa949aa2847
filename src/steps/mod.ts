/**
 * Steps for payloads, routing, failure and fan-out. A bundler keeps only those in use.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export { batch, type BatchOptions } from "./many_at_once/batch.ts";
export { broadcast } from "./many_at_once/broadcast.ts";
export { correlate } from "./routing/correlate.ts";
export { type Codec, decode } from "./payloads/decode.ts";
export { decrypt } from "./payloads/decrypt.ts";
export { dedupe, type DedupeOptions } from "./rate_and_duplicates/dedupe.ts";
export { each, type EachOptions, type Splitter } from "./many_at_once/each.ts";
export { encode } from "./payloads/encode.ts";
export { encrypt } from "./payloads/encrypt.ts";
export { filter } from "./values/filter.ts";
export { gather } from "./many_at_once/gather.ts";
export { guard } from "./values/guard.ts";
export { gunzip, type GunzipOptions } from "./payloads/gunzip.ts";
export { gzip } from "./payloads/gzip.ts";
export { items } from "./many_at_once/items.ts";
export { json } from "./payloads/json.ts";
export { lines } from "./files/lines.ts";
export { map } from "./values/map.ts";
export { maxBytes } from "./routing/max_bytes.ts";
export { named } from "./routing/named.ts";
export { ndjson } from "./files/ndjson.ts";
export { offload, type OffloadOptions } from "./payloads/offload.ts";
export { once, type OnceOptions } from "./rate_and_duplicates/once.ts";
export { type Policy, policy } from "./failure/policy.ts";
export { provide } from "./values/provide.ts";
export { publish, type PublishStepOptions } from "./other_services/publish.ts";
export {
  type KeyedRateLimitOptions,
  rateLimit,
  type RateLimitOptions,
} from "./rate_and_duplicates/rate_limit.ts";
export { recover } from "./failure/recover.ts";
export { removeHeader } from "./routing/remove_header.ts";
export { request, type RequestStepOptions } from "./other_services/request.ts";
export { requireHeader } from "./routing/require_header.ts";
export { restore, type RestoreOptions } from "./payloads/restore.ts";
export { retry, type RetryOptions } from "./failure/retry.ts";
export { route } from "./routing/route.ts";
export { scan } from "./values/scan.ts";
export { setHeader } from "./routing/set_header.ts";
export { setSubject } from "./routing/set_subject.ts";
export { tap } from "./values/tap.ts";
export { text } from "./payloads/text.ts";
export { timeout } from "./failure/timeout.ts";
export { when } from "./routing/when.ts";
export type { TextOptions, TextSplitter } from "./files/text_splitter.ts";
export type { Item } from "../internal/item.ts";
export type { Bucket, Connection } from "../internal/connection.ts";
export type { ObjectStore } from "./payloads/reference.ts";

// What the functions above return, so that a user's declaration file can name it.
export type { ValueOf } from "../core/types.ts";
export type {
  AsyncPassthrough,
  Joined,
  Keeps,
  Later,
  Passthrough,
} from "../internal/step_types.ts";
export type { AsJson } from "../internal/store/json_value.ts";
