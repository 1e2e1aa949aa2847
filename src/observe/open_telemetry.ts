import type { MutableMsg } from "../core/mutable_msg.ts";
import { deleteHeader, peekHeaders, readHeader, writeHeader } from "../internal/headers.ts";
import { requireFunction, requireMethods, requireOptions } from "../internal/options.ts";
import { runnerOf } from "../internal/runner_facts.ts";
import { LAYER, type Observer, type Site } from "./observer.ts";
import { kindOf, mayQuotePayload, reasonOf } from "./outcome.ts";
import { type Ending, track } from "./tracker.ts";

type Attributes = Record<string, string | number | undefined>;

/** @internal */
export interface Span {
  setAttribute(key: string, value: string): unknown;
  setStatus(status: { code: number; message?: string }): unknown;
  recordException(error: Error | string): void;
  end(): void;
}

/**
 * The part of `@opentelemetry/api` that is used here. Its contexts are opaque to us.
 * @internal
 */
export interface OpenTelemetryApi {
  trace: {
    getTracer(name: string): { startSpan(name: string, options: object, context: unknown): Span };
    setSpan(context: unknown, span: Span): unknown;
  };
  context: { active(): unknown; with(context: unknown, work: () => void): unknown };
  propagation: {
    extract(context: unknown, carrier: unknown, getter: unknown): unknown;
    inject(context: unknown, carrier: unknown): void;
  };
}

/** Options for {@linkcode openTelemetry}. */
export interface OpenTelemetryOptions {
  /**
   * A form of the subject with few values, such as `orders.{region}`, for the name of the
   * message's span. Without one the span is named `process`, since a subject may hold an id.
   */
  template?(subject: string): string | undefined;
}

// The values of the API's SpanKind and SpanStatusCode.
const INTERNAL = 0, CLIENT = 2, PRODUCER = 3, CONSUMER = 4;
const ERROR = 2;

/** The steps that send the message on, with the kind of their spans. */
const SENDERS: Record<string, number> = {
  publish: PRODUCER,
  persist: PRODUCER,
  schedule: PRODUCER,
  request: CLIENT,
};

/** The W3C's headers that hold a list, which a sender may split over several of one name. */
const LIST_HEADERS = ["tracestate", "baggage"];

const HEADER_GETTER = {
  keys: (msg: MutableMsg) => Array.from(peekHeaders(msg) ?? [], ([name]) => name.toLowerCase()),
  get(msg: MutableMsg, name: string): string | undefined {
    const headers = peekHeaders(msg);
    if (!LIST_HEADERS.includes(name)) return readHeader(headers, name);
    const named = [...headers ?? []].filter(([key]) => key.toLowerCase() === name);
    return named.flatMap(([, values]) => values).join(",") || undefined;
  },
};

interface Spanned {
  span: Span;
  context: unknown;
  /** The context of the whole message's span. */
  whole: unknown;
}

/**
 * Makes a span of each message and each step, and carries the trace on in the message's headers.
 *
 * A message has a consumer span, `publish`, `persist` and `schedule` a producer span, and `request`
 * a client span. Those have `messaging.*` attributes, and `server.address` and `server.port` where
 * the connection is known. `messaging.consumer.group.name` is the consumer or the queue group. Any
 * other step has an internal span. A span has its step's name, and then the subject if it sends to
 * a fixed one.
 *
 * Context is read from headers in any letter case, and written in lower case. A send carries its
 * own span's, and a reply the message's. An error reply, and the empty reply to a dropped request,
 * carry none.
 *
 * A rejection or a failure sets the error status and `error.type`; a drop does not. Texts that may
 * quote the payload are left out. Steps' spans nest without a context manager. With one, spans that
 * your steps start nest too.
 *
 * @example
 * ```ts
 * import * as api from "@opentelemetry/api";
 * import { Pipeline } from "@msgpipe/msgpipe";
 * import { observe, openTelemetry } from "@msgpipe/msgpipe/observe";
 * import { json } from "@msgpipe/msgpipe/steps";
 *
 * observe(new Pipeline(json()), openTelemetry(api, { template: () => "orders.{region}" }));
 * ```
 */
export function openTelemetry(api: OpenTelemetryApi, options: OpenTelemetryOptions = {}): Observer {
  requireMethods("openTelemetry: api.trace", api?.trace, "getTracer", "setSpan");
  requireMethods("openTelemetry: api.context", api.context, "active", "with");
  requireMethods("openTelemetry: api.propagation", api.propagation, "extract", "inject");
  requireOptions("openTelemetry", options, ["template"]);
  if (options.template !== undefined) requireFunction("openTelemetry: template", options.template);
  const tracer = api.trace.getTracer("@msgpipe/msgpipe");

  function inject(context: unknown, msg: MutableMsg): void {
    const fields: Record<string, string> = {};
    api.propagation.inject(context, fields);
    // State that came with another parent says nothing of this one.
    if (fields.traceparent) deleteHeader(msg, "tracestate");
    for (const [name, value] of Object.entries(fields)) writeHeader(msg, name, value);
  }

  function beginMessage(msg: MutableMsg): Spanned {
    const template = options.template?.(msg.subject);
    const remote = api.propagation.extract(api.context.active(), msg, HEADER_GETTER);
    const span = tracer.startSpan(template ? `process ${template}` : "process", {
      kind: CONSUMER,
      attributes: { ...messageAttributes(msg), "messaging.destination.template": template },
    }, remote);
    const context = api.trace.setSpan(remote, span);
    return { span, context, whole: context };
  }

  function beginStep(site: Site, parent: Spanned): Spanned {
    const sends = isSender(site);
    const span = tracer.startSpan(
      sends && site.detail ? `${site.name} ${site.detail}` : site.name,
      {
        kind: sends ? SENDERS[site.name] : INTERNAL,
        attributes: {
          "msgpipe.step.path": site.path,
          ...sends && { ...messaging("send", site.name, site.detail), ...serverOf(site.nc) },
        },
      },
      parent.context,
    );
    return { span, context: api.trace.setSpan(parent.context, span), whole: parent.whole };
  }

  return {
    [LAYER]: track<Spanned>({
      begin(site, msg, parent) {
        const spanned = site.parent ? parent && beginStep(site, parent) : beginMessage(msg);
        if (spanned && (!site.parent || isSender(site))) inject(spanned.context, msg);
        return spanned;
      },
      within: ({ context }, work) => void api.context.with(context, work),
      finish({ span, whole }, ending, site) {
        endSpan(span, ending);
        // What the message carries on, to a reply or to a step's own send, is its own span again.
        if (ending.outcome === "ok" && (!site.parent || isSender(site))) {
          inject(whole, ending.msg);
        }
      },
    }),
  };
}

function isSender({ name }: Site): boolean {
  return Object.hasOwn(SENDERS, name);
}

function messaging(type: string, name: string, subject: string | undefined): Attributes {
  return {
    "messaging.system": "nats",
    "messaging.operation.type": type,
    "messaging.operation.name": name,
    "messaging.destination.name": subject,
  };
}

function messageAttributes(msg: MutableMsg): Attributes {
  const headers = peekHeaders(msg);
  const runner = runnerOf(msg);
  const source = msg.source as { data?: unknown; info?: { consumer?: string } } | undefined;
  return {
    ...messaging("process", "process", msg.subject || undefined),
    "messaging.message.id": readHeader(headers, "Nats-Msg-Id"),
    "messaging.message.conversation_id": readHeader(headers, "Correlation-Id"),
    "messaging.message.body.size": (source?.data as Uint8Array | undefined)?.byteLength,
    "messaging.consumer.group.name": source?.info?.consumer ?? runner?.queue,
    ...serverOf(runner?.nc),
  };
}

/** The server that the connection is on now. */
function serverOf(nc: unknown): Attributes {
  const listen = (nc as { getServer?(): string } | undefined)?.getServer?.();
  const [, address, port] = listen?.match(/^\[?(.*?)\]?:(\d+)$/) ?? [];
  return address ? { "server.address": address, "server.port": Number(port) } : {};
}

function endSpan(span: Span, { outcome, error }: Ending): void {
  span.setAttribute("msgpipe.outcome", outcome);
  if (outcome === "rejected" || outcome === "failed") {
    const message = mayQuotePayload(error) ? undefined : reasonOf(error);
    span.setAttribute("error.type", kindOf(error));
    span.setStatus({ code: ERROR, message });
    if (message !== undefined) span.recordException(error instanceof Error ? error : message);
  }
  span.end();
}
