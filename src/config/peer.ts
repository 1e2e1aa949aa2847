import { messageOf } from "../internal/text/show.ts";

/** Waits for the import of an optional package. If that fails, the error says what to install. */
export function peer<T>(name: string, purpose: string, loading: Promise<T>): Promise<T> {
  return loading.catch((cause) => {
    const why = messageOf(cause).split("\n")[0];
    throw new Error(`install the package "${name}" to ${purpose} (${why})`, { cause });
  });
}
