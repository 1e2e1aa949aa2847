import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { digest } from "../../../src/internal/store/keys.ts";

Deno.test("a key's digest is its SHA-256, at every length on both sides of the fast path", async () => {
  for (let length = 0; length < 600; length++) {
    const bytes = Uint8Array.from({ length }, (_, at) => at * 167 + length);
    for (const data of [bytes, "é😀k".repeat(length >> 2)]) {
      assert.equal(await digest(data), createHash("sha256").update(data).digest("hex"));
    }
  }
});
