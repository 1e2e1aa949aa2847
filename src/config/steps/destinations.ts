/** The steps that send the message somewhere. */

import type { Step } from "../../core/run_steps.ts";
import type { Connection } from "../../internal/connection.ts";
import * as make from "../../steps/mod.ts";
import { valueField } from "../fields/field.ts";
import { identity, subject } from "../fields/template.ts";
import { delay, flag, text } from "../reading/scalars.ts";
import { either, into, type Loading, options, type Shape, shorthand } from "../reading/shape.ts";
import { define } from "./define.ts";
import { requestInto } from "./request_into.ts";

function connection({ nc }: Loading): Connection {
  if (nc) return nc;
  throw new TypeError(`needs a connection; pass "nc" to loadPipeline`);
}

export const DESTINATIONS: Record<string, Shape<Step>> = {
  publish: define(
    "Forwards the message over core NATS.",
    either(
      (value) => value === null || value instanceof Map,
      options({}, { subject, allowSameSubject: flag }),
      into(subject, (subject) => ({ subject })),
    ),
    ({ subject, ...rest }, loading) => make.publish(connection(loading), subject as string, rest),
  ),
  request: define(
    "Has another service do the step.",
    shorthand("subject", subject, { timeoutMs: delay(), into: valueField }),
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
