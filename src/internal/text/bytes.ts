import { bytesOf, jsonOf, typeOf } from "../../core/encode.ts";

const encoder = /* @__PURE__ */ new TextEncoder();

/** Whether it is a `Uint8Array`, also of another realm, as under jsdom or from an iframe. */
export function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) &&
    (value instanceof Uint8Array || typeOf(value) === "Uint8Array");
}

export function isPayload(value: unknown): value is Uint8Array | string {
  return typeof value === "string" || isBytes(value);
}

/** Text as UTF-8; bytes as they are. */
export function toBytes(payload: Uint8Array | string): Uint8Array {
  return typeof payload === "string" ? encoder.encode(payload) : payload;
}

/** The chunks, end to end. */
export function concat(chunks: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(chunks.reduce((size, chunk) => size + chunk.length, 0));
  let at = 0;
  for (const chunk of chunks) {
    whole.set(chunk, at);
    at += chunk.length;
  }
  return whole;
}

/** Writes a string as text, bytes as they are, and any other value as JSON. */
export const TEXT_CODEC = {
  encode: (value: unknown): Uint8Array =>
    bytesOf(value) ?? toBytes(typeof value === "string" ? value : jsonOf(value)),
};
