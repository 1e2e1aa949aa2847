import type * as js from "@nats-io/jetstream";
import type { Msg } from "../../core/client_types.ts";
import type { Connection } from "../../internal/connection.ts";
import { noReply } from "../../internal/send_error.ts";
import type { JetStreamOptions } from "../manager.ts";

/** Calls the JetStream API without the client's manager, which a bundle with `persist` need not hold. */
export async function askServer<Answer>(
  nc: Pick<Connection, "request">,
  { domain, apiPrefix = "$JS.API", timeout = 5000 }: JetStreamOptions,
  call: string,
  body: object = {},
): Promise<Answer> {
  const subject = `${domain ? `$JS.${domain}.API` : apiPrefix.replace(/\.$/, "")}.${call}`;
  const reply = await nc.request(subject, JSON.stringify(body), { timeout }).catch((cause) => {
    throw new Error(noReply(subject, cause).text, { cause });
  });
  const answer = (reply as Msg).json<Answer & { error?: js.ApiError }>();
  if (!answer.error) return answer;
  const { description, err_code: code } = answer.error;
  const cause = Object.assign(new Error(description), { code });
  throw new Error(`${subject} failed: ${description}`, { cause });
}
