/**
 * Whether a header's name marks a credential, in any spelling: `Access-Token`, `accessToken`,
 * `ACCESS_TOKEN` and `Access-Token-V2` all do, and `Next-Page-Token` and `Idempotency-Key` do not.
 */
export function isCredential(headerName: string): boolean {
  const letters = headerName.toLowerCase().replace(/v\d+$|[^a-z]/g, "");
  return LOGIN.test(letters) || SECRET.test(letters) || KEY.test(letters) || TOKEN.test(letters);
}

const LOGIN = /(?:auth|authori[sz]ation|authentication|bearer|jwt(?:assertion)?)$/;
const SECRET = /(?:cookies?|credentials?|creds|secrets?|password|passwd|passphrase)$/;
const KEY = /(?:api|app|access|auth|client|master|private|secret|session|signing|subscription)key$/;
/** A token that only says where a list goes on is no credential. */
const TOKEN = /(?<!page|next|continuation)token$/;
