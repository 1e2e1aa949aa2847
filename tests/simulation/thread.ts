// One of the threads of `main.ts`. It runs each seed that it is sent.

import { draw } from "./draw.ts";
import { simulate } from "./simulate.ts";

export interface Summary {
  failed: boolean;
  messages: number;
  faults: number;
  simulatedMs: number;
}

const thread = self as unknown as Worker;

thread.onmessage = async ({ data: seed }) => {
  const scenario = draw(seed);
  const { failure, simulatedMs } = await simulate(scenario);
  const [messages, faults] = [scenario.messages.length, scenario.faults.length];
  thread.postMessage({ failed: !!failure, messages, faults, simulatedMs } satisfies Summary);
};
