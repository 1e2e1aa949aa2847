/**
 * SHA-256 (FIPS 180-4) for keys. `crypto.subtle` hands each call to another thread, which for a short
 * text costs many times the hash itself, and was half of what `once` added; see `bench/jobs.ts`.
 */

/** The first 32 bits after the point, of that root of each of the first `count` primes. */
function rootBits(count: number, root: (prime: number) => number): Int32Array {
  const primes: number[] = [];
  for (let n = 2; primes.length < count; n++) if (primes.every((p) => n % p)) primes.push(n);
  return Int32Array.from(primes, (prime) => root(prime) % 1 * 2 ** 32);
}

const INITIAL = /* @__PURE__ */ rootBits(8, (prime) => Math.sqrt(prime));
const ROUND_CONSTANTS = /* @__PURE__ */ rootBits(64, (prime) => Math.cbrt(prime));
const words = /* @__PURE__ */ new Int32Array(64);

const rotate = (word: number, bits: number): number => word >>> bits | word << 32 - bits;

/** The eight words of the hash, for less than 512 MiB. */
export function sha256(bytes: Uint8Array): number[] {
  const hash = Array.from(INITIAL);
  // The bytes are followed by a 1 bit, zeros, and their length in bits, up to a whole block.
  const end = Math.ceil((bytes.length + 9) / 64) * 64;
  for (let start = 0; start < end; start += 64) {
    words.fill(0, 0, 16);
    for (let at = start; at < start + 64 && at <= bytes.length; at++) {
      words[at - start >> 2] |= (at < bytes.length ? bytes[at] : 0x80) << 24 - at % 4 * 8;
    }
    if (start + 64 === end) words[15] = bytes.length * 8;
    addBlock(hash);
  }
  return hash;
}

function addBlock(hash: number[]): void {
  for (let at = 16; at < 64; at++) {
    const early = words[at - 15], late = words[at - 2];
    words[at] = words[at - 16] + (rotate(early, 7) ^ rotate(early, 18) ^ early >>> 3) +
      words[at - 7] + (rotate(late, 17) ^ rotate(late, 19) ^ late >>> 10);
  }
  let [a, b, c, d, e, f, g, h] = hash;
  for (let at = 0; at < 64; at++) {
    const first = h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + (e & f ^ ~e & g) +
        ROUND_CONSTANTS[at] + words[at] | 0;
    const second = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + (a & b ^ a & c ^ b & c) | 0;
    h = g, g = f, f = e, e = d + first | 0;
    d = c, c = b, b = a, a = first + second | 0;
  }
  [a, b, c, d, e, f, g, h].forEach((word, at) => hash[at] = hash[at] + word | 0);
}
