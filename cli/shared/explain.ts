/** Turns an error into what the user reads, and the exit code. */

import { messageOf } from "../../src/internal/text/show.ts";
import { causesOf } from "../../src/jetstream/dead_letters/causes.ts";
import { EXIT, Failure } from "./failure.ts";

const SETUP_CODE = /^(?:STREAM|CONSUMER|DEAD_LETTER|PARTITIONS|PARKING|KEYS_PARKED)/;
const CONNECTION_ERROR = /Connection|Authorization|Authentication|PermissionViolation|Timeout/;

/** An error's text, followed by those of its causes. */
export function describe(error: unknown): string {
  return [messageOf(error), ...causesOf(error)].join(": ");
}

export function explain(error: unknown): { lines: string[]; exitCode: number } {
  const lines = error instanceof Failure ? error.message.split("\n") : [describe(error)];
  lines[0] = `msgpipe: ${lines[0]}`;
  if (isJetStreamMissing(error)) {
    lines.push("No JetStream answered. If it is in another domain, give --js-domain.");
  } else if (/Subscription to "_INBOX/.test(lines[0])) {
    lines.push("If the user may subscribe only to an inbox of its own, give --inbox-prefix.");
  }
  return { lines, exitCode: exitCodeOf(error) };
}

/**
 * The JetStream client names this case only if the error is of its own copy of nats-core. That of
 * another copy comes through as it is.
 */
function isJetStreamMissing(error: unknown): boolean {
  const { name, cause } = Object(error);
  return name === "JetStreamNotEnabled" ||
    (name === "RequestError" && cause?.name === "NoResponders");
}

function exitCodeOf(error: unknown): number {
  if (error instanceof Failure) return error.exitCode;
  const { name, code, cause } = Object(error);
  if (SETUP_CODE.test(code) || isJetStreamMissing(error)) return EXIT.setup;
  if (CONNECTION_ERROR.test(`${name} ${cause?.name}`)) return EXIT.connection;
  // The library and the client refuse a wrong option with these.
  return error instanceof TypeError || name === "InvalidArgumentError" ? EXIT.usage : EXIT.failed;
}
