// A customer's endpoint on loopback, for the demo. It checks each signature.

import type { WebhookEvent } from "./sender.ts";
import { verify } from "./signature.ts";

export class Customer implements AsyncDisposable {
  readonly secret: string = crypto.randomUUID();
  /** The ids of the events that it has accepted, in the order in which they came. */
  readonly accepted: string[] = [];
  /** When each request that it refused came, by `performance.now()`. */
  readonly refusedAt: number[] = [];
  /** While this is set, it answers with it, and accepts nothing. */
  refusal: ResponseInit | undefined;

  readonly #server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    (request) => this.#receive(request),
  );

  get url(): string {
    return `http://127.0.0.1:${this.#server.addr.port}/webhook`;
  }

  async #receive(request: Request): Promise<Response> {
    const body = await request.text();
    if (!await verify(this.secret, request.headers, body)) {
      return new Response(null, { status: 401 });
    }
    if (this.refusal) this.refusedAt.push(performance.now());
    else this.accepted.push((JSON.parse(body) as WebhookEvent).id);
    return new Response(null, this.refusal ?? { status: 204 });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#server.shutdown();
  }
}
