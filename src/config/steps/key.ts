import { provided } from "../reading/scalars.ts";
import { into, type Shape } from "../reading/shape.ts";

/** An AES key. It comes from a variable, which may hold it as text, and no error shows it. */
export const key: Shape<CryptoKey | Uint8Array> = into(
  provided<CryptoKey | Uint8Array | string>("a key"),
  (given) => {
    if (typeof given !== "string") return given;
    if (/^(?:[\da-f]{32}){1,2}$/i.test(given)) {
      return Uint8Array.from(given.match(/../g)!, (pair) => parseInt(pair, 16));
    }
    if (/^(?:[a-z\d+/]{22}==|[a-z\d+/]{43}=)$/i.test(given)) {
      return Uint8Array.from(atob(given), (char) => char.charCodeAt(0));
    }
    throw new TypeError("a key given as text must be 16 or 32 bytes, in hexadecimal or base64");
  },
);
