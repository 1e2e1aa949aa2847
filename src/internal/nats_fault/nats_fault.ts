/** Says of an error that NATS, and not the message, may be at fault. */

/** What NATS had to do with a failure. It has `refused` when a stream is full or does not exist. */
export type NatsPart = "unreachable" | "refused" | "none";

/** Finds that out, which may take a question to the server. */
export type NatsFault = () => Promise<NatsPart>;

const natsFaults = /* @__PURE__ */ new WeakMap<Error, NatsFault>();
const MAX_CAUSES = 8;

/** For one of our own errors, when a call to NATS has failed. */
export function markNatsFault(
  error: Error,
  isUnreachable: () => boolean | Promise<boolean>,
): Error {
  return withNatsFault(error, async () => await isUnreachable() ? "unreachable" : "refused");
}

/** For an error that is thrown in place of another, or of a wait. */
export function withNatsFault<E>(error: E, fault: NatsFault | undefined): E {
  if (fault && error instanceof Error) natsFaults.set(error, fault);
  return error;
}

/** The error and its causes, outermost first. */
function chainOf(error: unknown): (Error & { code?: unknown })[] {
  const chain = [];
  for (let one = error; one instanceof Error && chain.length < MAX_CAUSES; one = one.cause) {
    chain.push(one);
  }
  return chain;
}

/** What has been said of the error, or of one of its causes. */
export function natsFaultOf(error: unknown): NatsFault | undefined {
  return chainOf(error).map((one) => natsFaults.get(one)).find(Boolean);
}

/** The server's code for "JetStream system temporarily unavailable". */
export const UNAVAILABLE = 10008;

export function hasNoResponders(error: unknown): boolean {
  return chainOf(error).some(({ name }) => name === "NoResponders");
}

/** Whether the client's call to JetStream got no answer, or only the one that it is not ready. */
export function isUnanswered(error: unknown): boolean {
  return hasNoResponders(error) ||
    chainOf(error).some(({ name, code }) => name === "TimeoutError" || code === UNAVAILABLE);
}
