import type { Connection } from "../../internal/connection.ts";
import { blameNats } from "../../internal/nats_fault/nats_fault.ts";
import type { JetStreamOptions } from "../manager.ts";
import { askServer } from "./ask_server.ts";

/** Which JetStream has a stream, if that is not the connection's own. */
type Whereabouts = Pick<JetStreamOptions, "domain" | "apiPrefix">;

/** How long JetStream has to say whether any stream stores a subject. */
const LOOK_UP_MS = 1000;

/** When no stream has answered, finds out whether it is out of reach or there is none. */
export class StreamSearch {
  readonly #nc: Connection;
  /** Whether any message was stored outside the server's own domain. At first, nothing says. */
  #storesElsewhere: boolean | undefined;

  constructor(nc: Connection) {
    this.#nc = nc;
  }

  /** A stream of this domain has confirmed a message. */
  confirmedIn(domain: string | undefined): void {
    this.#storesElsewhere ||= domain !== this.#nc.info?.domain;
  }

  /** The error of a message that got no answer. It blames NATS, unless there is surely no stream. */
  errorFor(subject: string, { domain, apiPrefix }: Whereabouts, text: string): Error {
    // A server knows only its own domain's streams, and a leaf that has lost its hub denies the hub's.
    const mayBeElsewhere = this.#storesElsewhere ?? !!this.#nc.info?.domain;
    if (mayBeElsewhere && !domain && !apiPrefix) {
      const advice =
        "; it may be in a domain that is out of reach, unless jetstream.domain is given";
      return blameNats(new Error(text + advice), () => true);
    }
    const options = { domain, apiPrefix, timeout: LOOK_UP_MS };
    const exists = () =>
      askServer<{ total: number }>(this.#nc, options, "STREAM.NAMES", { subject })
        .then(({ total }) => total > 0, () => true);
    return blameNats(new Error(text), exists);
  }
}
