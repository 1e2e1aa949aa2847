import {
  BYTES_HEADER,
  HEADER_VALUE_RULE,
  isHeaderValue,
  requireHeaderName,
} from "../../internal/headers.ts";
import { requireOptions, requireThat } from "../../internal/options.ts";
import { type HeaderRecord, toHeaders } from "../../internal/outgoing_headers.ts";
import { requireSubject } from "../../internal/subjects.ts";
import { isPayload, toBytes } from "../../internal/text/bytes.ts";
import { type DeadLetter, isRedriven } from "./dead_letter.ts";
import type { EditedDeadLetter } from "./redriving/planner.ts";

/** A copy of the letter with the changes made. Refuses changes that could not be sent. */
export function mend(
  letter: DeadLetter,
  changes: { subject?: string; data?: Uint8Array | string; headers?: HeaderRecord },
): EditedDeadLetter {
  requireOptions("redrive", changes, ["subject", "data", "headers"]);
  const { subject = letter.subject, data = letter.data, headers = {} } = changes;
  if (subject !== letter.subject) requireSubject("redrive: subject", subject);
  requireThat(
    isPayload(data),
    "redrive: data",
    "text or bytes; for JSON, use JSON.stringify",
    data,
  );
  const isRecord = typeof headers === "object" && headers && !(Symbol.iterator in headers);
  requireThat(isRecord, "redrive: headers", "a plain object of names and values", headers);

  const replaced = Object.keys(headers).map((name) => name.toLowerCase());
  const entries = [...letter.headers].filter(([name]) =>
    // A length or a digest is true only of the old payload.
    !replaced.includes(name.toLowerCase()) && (data === letter.data || !BYTES_HEADER.test(name))
  );
  for (const [name, value] of Object.entries(headers)) {
    requireHeaderName("redrive: a header's name", name);
    const right = "Nats-TTL, or start with neither Nats- nor Msgpipe-";
    requireThat(isRedriven(name), "redrive: a header's name", right, name);
    if (value === undefined) continue;
    // The value stays out of the error: it may be a secret.
    if (!isHeaderValue(value)) {
      throw new TypeError(`redrive: header ${name} must be ${HEADER_VALUE_RULE}`);
    }
    entries.push([name, [`${value}`]]);
  }
  return {
    ...letter,
    subject,
    oldSubject: letter.subject,
    data: toBytes(data),
    headers: toHeaders(entries),
  };
}
