import type * as js from "@nats-io/jetstream";
import type { Msg } from "../core/client_types.ts";
import type { Connection } from "../internal/connection.ts";
import { noReply } from "../internal/send_error.ts";

/** The subject under which the JetStream API answers. */
export function apiPrefixOf({ domain, apiPrefix = "$JS.API" }: js.JetStreamOptions = {}): string {
  return domain ? `$JS.${domain}.API` : apiPrefix.replace(/\.$/, "");
}

/** Calls the JetStream API without the client's manager, which a bundle with `persist` need not hold. */
export async function askServer<Answer>(
  nc: Pick<Connection, "request">,
  options: js.JetStreamOptions,
  call: string,
  body: object = {},
): Promise<Answer> {
  const { timeout = 5000 } = options;
  const subject = `${apiPrefixOf(options)}.${call}`;
  const reply = await nc.request(subject, JSON.stringify(body), { timeout }).catch((cause) => {
    throw new Error(noReply(subject, cause).text, { cause });
  });
  const answer = (reply as Msg).json<Answer & { error?: js.ApiError }>();
  if (!answer.error) return answer;
  const { description, err_code: code } = answer.error;
  const cause = Object.assign(new Error(description), { code });
  throw new Error(`${subject} failed: ${description}`, { cause });
}
