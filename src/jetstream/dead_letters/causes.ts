import { messageOf } from "../../internal/text/show.ts";

const MAX_CAUSES = 8;
const MAX_CAUSE_LENGTH = 256;

/** The texts of an error's causes, outermost first. One that an earlier text quotes is left out. */
export function causesOf(error: unknown): string[] {
  const texts: string[] = [];
  let previous = messageOf(error);
  try {
    // The bound also ends a chain that runs in a circle.
    for (let depth = 0, cause = error; depth < MAX_CAUSES; depth++) {
      // Node reports a failed connection as an `AggregateError`, with an error for each address.
      cause = cause instanceof AggregateError && cause.cause === undefined
        ? cause.errors[0]
        : (cause as Error | undefined)?.cause;
      if (cause === undefined || cause === null) break;
      // Data such as a schema's list of issues has no text of its own.
      if (typeof cause === "object" && !("message" in cause)) continue;
      const text = describe(cause);
      if (!previous.includes(text)) texts.push(text.slice(0, MAX_CAUSE_LENGTH));
      previous += `\n${text}`;
    }
  } catch { /* a getter threw; the letter is written with the causes found so far */ }
  return texts;
}

/** Its text, with a code such as `ECONNREFUSED` in front if the text leaves that out. */
function describe(cause: unknown): string {
  const text = messageOf(cause);
  const { code } = cause as { code?: unknown };
  return typeof code === "string" && !text.includes(code) ? `${code}: ${text}` : text;
}

/** The causes in a dead letter's header, or none if it does not hold a JSON list of texts. */
export function parseCauses(header: string): string[] {
  if (!header) return [];
  try {
    return JSON.parse(header).filter((cause: unknown) => typeof cause === "string");
  } catch {
    return [];
  }
}
