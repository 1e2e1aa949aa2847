/** The steps that send the message somewhere. */

import type { Step } from "../../core/run_steps.ts";
import type { Connection } from "../../internal/connection.ts";
import { HEADER_NAME_RULE, isHeaderName } from "../../internal/headers.ts";
import type { HeaderRecord } from "../../internal/outgoing_headers.ts";
import * as make from "../../steps/mod.ts";
import type { PublishStepOptions } from "../../steps/other_services/publish.ts";
import { valueField } from "../fields/field.ts";
import { headerValue, identity, type Maker, subject } from "../fields/template.ts";
import { delay, flag, text, textThat } from "../reading/scalars.ts";
import {
  either,
  entries,
  into,
  type Loading,
  options,
  type Shape,
  shorthand,
} from "../reading/shape.ts";
import { define } from "./define.ts";
import { requestInto } from "./request_into.ts";

function connection({ nc }: Loading): Connection {
  if (nc) return nc;
  throw new TypeError(`needs a connection; pass "nc" to loadPipeline`);
}

/** Headers for one send. Their values are templates. */
const headers = into(
  entries(textThat(HEADER_NAME_RULE, isHeaderName), headerValue),
  (pairs): Maker<HeaderRecord> => (value, msg) =>
    Object.fromEntries(
      pairs.map(([name, text]) => [name, typeof text === "string" ? text : text(value, msg)]),
    ),
);

export const DESTINATIONS: Record<string, Shape<Step>> = {
  publish: define(
    "Forwards the message over core NATS.",
    either(
      (value) => value === null || value instanceof Map,
      options({}, { subject, allowSameSubject: flag, headers }),
      into(subject, (subject) => ({ subject })),
    ),
    ({ subject, ...rest }, loading) =>
      make.publish(connection(loading), subject as string, rest as PublishStepOptions),
  ),
  request: define(
    "Has another service do the step.",
    shorthand("subject", subject, { timeoutMs: delay(), into: valueField, headers }),
    ({ subject, into, ...rest }, loading) => {
      const request = make.request(connection(loading) as never, subject, rest);
      loading.valueFlow.note({ leaves: into !== undefined });
      return into ? requestInto(request, into) : request;
    },
  ),
  persist: define(
    "Stores the message in a stream, and waits until that is confirmed.",
    shorthand("subject", subject, {
      id: identity,
      headers,
      timeoutMs: delay(),
      jetstream: options({}, { domain: text }),
    }),
    async ({ subject, ...rest }, loading) =>
      (await import("../../jetstream/persist/persist.ts")).persist(
        connection(loading),
        subject,
        rest,
      ),
  ),
};
