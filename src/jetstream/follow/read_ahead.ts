import type { StoredMsg } from "../stored_msg.ts";
import type { PullEnd, PullRequest } from "./pulls.ts";

const MAX_MESSAGES = 50;
/** 8 MiB. */
const MAX_BYTES = 8_388_608;

/** The messages that wait for the pipeline, and how many more may be asked for. */
export class ReadAhead {
  readonly #messages: StoredMsg[] = [];
  #bytes = 0;
  /** Whether the next message did not fit in a request of its own. */
  #nextIsLarge = false;

  get length(): number {
    return this.#messages.length;
  }

  /** More is asked for when half has been taken, so that it comes before the rest is. */
  get wantsMore(): boolean {
    if (this.#nextIsLarge) return this.length === 0;
    return this.length <= MAX_MESSAGES / 2 && this.#bytes <= MAX_BYTES / 2;
  }

  /**
   * What fits now. With `largest`, the size that no message exceeds, the request has no limit on
   * bytes, and asks for so few that they must fit.
   */
  room(largest?: number): Omit<PullRequest, "expiresMs"> {
    if (this.#nextIsLarge) return { batch: 1, bytes: 0 };
    const [batch, bytes] = [MAX_MESSAGES - this.length, MAX_BYTES - this.#bytes];
    if (!largest) return { batch, bytes };
    return { batch: Math.max(1, Math.min(batch, Math.floor(bytes / largest))), bytes: 0 };
  }

  requestEnded(how: PullEnd, received: number): void {
    this.#nextIsLarge = how === "too large" && received === 0;
  }

  push(msg: StoredMsg): void {
    this.#messages.push(msg);
    this.#bytes += msg.bytes;
  }

  shift(): StoredMsg {
    const msg = this.#messages.shift()!;
    this.#bytes -= msg.bytes;
    return msg;
  }
}
