import assert from "node:assert/strict";
import { testConnection } from "@msgpipe/msgpipe/testing";
import { ParkingLot } from "../../../src/jetstream/parking/parking_lot.ts";

Deno.test("a process parks 100,000 keys, says once that it is full, and goes on when one drains", () => {
  const codes: unknown[] = [];
  const worker = {
    nc: testConnection(),
    settings: { stream: "IN", consumer: "c" },
    scheduler: { show() {} },
    histories: {},
    report: (error: Error) => codes.push(Object(error).code),
  };
  const setup = { place: { park: "parked", stream: "PARKED" } };
  const lot = new ParkingLot(worker as never, setup as never, undefined as never);
  const roomAfter = (keys: number) => (lot.count(keys, 0), lot.hasRoom());
  assert.deepEqual([99_999, 1, 0, -1].map(roomAfter), [true, false, false, true]);
  assert.deepEqual(codes, ["PARKING_FULL"]);
  lot.close();
});
