/** Every step that a file can name, with the shape of its options. */

import { Pipeline } from "../../core/pipeline.ts";
import type { Step } from "../../core/run_steps.ts";
import { requireHeaderName } from "../../internal/headers.ts";
import { requirePattern } from "../../internal/subjects.ts";
import { exactEncode, exactItems, exactJson, exactLines } from "../big_integers/steps.ts";
import { expression } from "../expressions/expression.ts";
import { condition, fixedText } from "../fields/condition.ts";
import { field } from "../fields/field.ts";
import { headerValue, identity, subject } from "../fields/template.ts";
import { count, delay, provided, text } from "../reading/scalars.ts";
import {
  choice,
  entries,
  into,
  isMap,
  list,
  named,
  oneOrMore,
  options,
  type Read,
  type Shape,
  shorthand,
} from "../reading/shape.ts";
import { handler, recovery, type Runnable, switchOn } from "./branches.ts";
import { define, described } from "./define.ts";
import { DESTINATIONS } from "./destinations.ts";
import { convert, pick, rename, set } from "./field_steps.ts";
import { key } from "./key.ts";
import { mapStep } from "./map.ts";
import { splitter } from "./splitters.ts";
import { validate } from "./validate.ts";
import * as make from "../../steps/mod.ts";

/** One step, built in or the user's own. */
export const step: Shape<Runnable> = named("step", () => ({
  schema: {},
  read: (node, loading) =>
    loading.counted(node, () => anyStep.read(node, loading)) as Read<Runnable>,
}));

/** One step or a list, as one step. */
export const steps: Shape<Runnable> = into(
  oneOrMore(step),
  (all) => all.length === 1 ? all[0] : new Pipeline(...all),
);

/** Text that passes one of the checks that the steps in code use. */
function checkedBy(check: (what: string, value: unknown) => void, what: string): Shape<string> {
  return into(text, (value) => (check(what, value), value));
}

const none = options({}, {});
const header = checkedBy(requireHeaderName, "a header's name");
const codec = provided<make.Codec>("a codec");

const split = into(splitter, (made, { valueFlow }, { value }) => {
  valueFlow.note({ splits: true });
  // With a `field`, the path has already said whether it reads the value.
  if (value === "items" || (isMap(value) && value.get("items")?.value === null)) {
    valueFlow.needsValue();
  }
  const [name] = isMap(value) ? value.keys() : [value];
  return name === "items" ? exactItems(made) : name === "ndjson" ? exactLines(made) : made;
});

export const BUILT_IN: Record<string, Shape<Step>> = {
  json: define("Parses the payload as JSON.", none, exactJson),
  text: define("Decodes the payload as text.", none, make.text),
  decode: define("Decodes the payload with a codec.", codec, (given) => make.decode(given)),
  encode: define("Encodes the value with a codec.", codec, exactEncode),
  gzip: define("Compresses the payload.", none, make.gzip),
  gunzip: define("Decompresses the payload.", options({}, { maxBytes: count() }), make.gunzip),
  encrypt: define("Encrypts the payload with AES-GCM.", key, make.encrypt),
  decrypt: define("Decrypts the payload, trying each key.", oneOrMore(key), make.decrypt),
  maxBytes: define(
    "Refuses a larger payload.",
    shorthand("limit", count(), {}),
    ({ limit }) => make.maxBytes(limit),
  ),

  validate: described("Refuses a value that does not fit this JSON Schema.", validate),
  pick: described("Keeps only these fields.", pick),
  rename: described("Moves fields, from the old path to the new.", rename),
  set: described("Sets fields.", set),
  convert: described("Converts fields to other types.", convert),
  map: define("Replaces the value with the result of a JSONata expression.", expression, mapStep),
  filter: define(
    "Drops a message unless the condition holds.",
    condition,
    (holds) => make.filter((_, msg) => holds(msg)),
  ),
  guard: define(
    "Refuses a message unless the condition holds.",
    condition,
    (holds) => make.guard((_, msg) => holds(msg, true)),
  ),

  setHeader: define(
    "Sets a header.",
    options({ name: header, value: headerValue }, {}),
    ({ name, value }) => make.setHeader(name, value as string),
  ),
  removeHeader: define(
    "Removes a header.",
    shorthand("name", header, {}),
    ({ name }) => make.removeHeader(name),
  ),
  requireHeader: define(
    "Refuses a message that lacks the header.",
    shorthand("name", header, {}),
    ({ name }) => make.requireHeader(name),
  ),
  setSubject: define(
    "Sets the subject.",
    shorthand("subject", subject, {}),
    ({ subject }) => make.setSubject(subject as string),
  ),
  correlate: define("Keeps or makes a Correlation-Id header.", none, make.correlate),

  use: into(text, (name, loading, node) => loading.use(name, node), {
    description: "Runs a named pipeline.",
  }),
  route: define(
    "Runs the steps of the first pattern that matches the subject.",
    entries(checkedBy(requirePattern, "a pattern"), steps),
    (routes) => make.route(Object.fromEntries(routes)),
  ),
  when: define(
    "Runs steps if the condition holds.",
    // The step is wrapped, because `await` treats an object with a `then` function as a promise.
    options({ if: condition, then: into(steps, (step) => ({ step })) }, { otherwise: steps }),
    (given) => make.when((_, msg) => given.if(msg), given.then.step, given.otherwise),
  ),
  switch: define(
    "Runs the steps of the case that a field equals.",
    options({ field, cases: entries(fixedText, steps) }, { otherwise: steps }),
    ({ field, cases, otherwise }) => switchOn({ ...field, get: field.find }, cases, otherwise),
  ),
  each: define(
    "Runs steps on each part of the message.",
    options({ split, steps }, { concurrency: count(), onError: steps }),
    ({ split, steps, concurrency, onError }) =>
      make.each(split, steps, { concurrency, onError: onError && handler(onError) }),
  ),
  broadcast: define(
    "Gives each branch a copy of the message.",
    list(steps),
    (all) => make.broadcast(...all),
  ),

  retry: define(
    "Runs steps again after a transient failure.",
    options({ steps }, { attempts: count(), backoff: oneOrMore(delay(0)) }),
    ({ steps, ...rest }) => make.retry(steps, rest),
  ),
  timeout: define(
    "Fails steps that take too long.",
    options({ ms: delay(), steps }, {}),
    ({ ms, steps }) => make.timeout(steps, ms),
  ),
  recover: define(
    "Runs other steps if these fail.",
    options({ steps, onError: steps }, {}),
    ({ steps, onError }) => make.recover(steps, recovery(onError)),
  ),
  policy: define(
    "Runs steps under a circuit breaker or another policy.",
    options({ policy: provided<make.Policy>("a policy"), steps }, {}),
    ({ policy, steps }) => make.policy(policy, steps),
  ),
  rateLimit: define(
    "Lets at most `limit` messages pass in any span of `perMs`.",
    options({ limit: count(), perMs: delay() }, { maxPending: count() }),
    make.rateLimit,
  ),
  dedupe: define(
    "Runs steps once for each key.",
    options({ steps }, {
      key: identity,
      ttlMs: count(),
      maxKeys: count(),
      store: provided<make.DedupeOptions["store"]>("a KV bucket"),
      name: text,
      leaseMs: delay(),
    }),
    ({ steps, ...rest }) => make.dedupe(steps, rest),
  ),

  ...DESTINATIONS,
};

const anyStep = choice("step", BUILT_IN, ({ own }) => own);
