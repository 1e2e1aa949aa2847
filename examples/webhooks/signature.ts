// Signs a request with HMAC-SHA256 over its id, its time and its body, and checks that signature.

const encoder = new TextEncoder();
/** A request that is older than this may be a replay. */
const MAX_AGE_SECONDS = 300;

function keyOf(secret: string): Promise<CryptoKey> {
  const algorithm = { name: "HMAC", hash: "SHA-256" };
  return crypto.subtle.importKey("raw", encoder.encode(secret), algorithm, false, [
    "sign",
    "verify",
  ]);
}

/** The headers that prove who sent the body. Each attempt is signed again, with its own time. */
export async function sign(
  secret: string,
  id: string,
  body: string,
): Promise<Record<string, string>> {
  const timestamp = `${Math.floor(Date.now() / 1000)}`;
  const signed = encoder.encode(`${id}.${timestamp}.${body}`);
  const signature = new Uint8Array(await crypto.subtle.sign("HMAC", await keyOf(secret), signed));
  return {
    "Webhook-Id": id,
    "Webhook-Timestamp": timestamp,
    "Webhook-Signature": `v1,${btoa(String.fromCharCode(...signature))}`,
  };
}

/** For the receiver: whether the request is recent, and was signed with this secret. */
export async function verify(secret: string, headers: Headers, body: string): Promise<boolean> {
  const [id, timestamp] = [headers.get("Webhook-Id"), headers.get("Webhook-Timestamp")];
  const base64 = /^v1,([A-Za-z0-9+/]{43}=)$/.exec(headers.get("Webhook-Signature") ?? "")?.[1];
  const isRecent = Math.abs(Date.now() / 1000 - Number(timestamp)) <= MAX_AGE_SECONDS;
  if (!base64 || !isRecent) return false;
  const signature = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const signed = encoder.encode(`${id}.${timestamp}.${body}`);
  return crypto.subtle.verify("HMAC", await keyOf(secret), signature, signed);
}
