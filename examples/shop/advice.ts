// The advice form. The answer is streamed, and shown word by word as it comes.

import type { NatsConnection } from "@nats-io/nats-core";
import { CallError, client } from "@msgpipe/msgpipe/contract";
import { shop } from "./contract.ts";
import { showIssues, textOf } from "./fields.ts";

export function startAdvice(nc: NatsConnection): void {
  const api = client(nc, shop);
  const form = document.querySelector<HTMLFormElement>("#advice")!;
  const [ask, stop] = form.querySelectorAll("button");
  const answer = form.querySelector("output")!;

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const controller = new AbortController();
    const { signal } = controller;
    stop.onclick = () => controller.abort();
    [ask.disabled, stop.disabled] = [true, false];
    answer.textContent = "";
    showIssues(form, []);
    try {
      const question = { about: textOf(form, "about") };
      for await (const word of api.stream("shop.advise", question, { signal })) answer.append(word);
    } catch (error) {
      if (signal.aborted) return answer.append("(stopped)");
      if (error instanceof CallError && showIssues(form, error.issues ?? [])) return;
      console.warn(error);
      answer.append("(The answer was cut off. Ask again.)");
    } finally {
      [ask.disabled, stop.disabled] = [false, true];
    }
  });
}
