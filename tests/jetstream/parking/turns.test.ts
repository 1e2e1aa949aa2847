import assert from "node:assert/strict";
import { Turns } from "../../../src/jetstream/parking/turns.ts";
import { gate, turn } from "../../support/basics.ts";

Deno.test("turns go in order, to as many as the bytes and the count allow", async () => {
  const turns = new Turns(3, 2000, 1000);
  const begun: number[] = [];
  const gates = Array.from({ length: 5 }, gate);
  const all = gates.map(({ opened }, at) => turns.take(() => (begun.push(at), opened)));
  await turn();
  assert.deepEqual(begun, [0]);
  for (let read = 0; read < 50; read++) turns.sawBytes(10);
  await turn();
  assert.deepEqual(begun, [0, 1, 2]);

  // A message above the bound still gets its turn, alone.
  turns.sawBytes(5000);
  for (const at of [0, 1, 2]) gates[at].open();
  await turn();
  assert.deepEqual(begun, [0, 1, 2, 3]);
  gates.forEach(({ open }) => open());
  await Promise.all(all);
});
