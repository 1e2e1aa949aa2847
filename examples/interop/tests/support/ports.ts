import { reservePort } from "../../../../scripts/commands.ts";

/** A free loopback port. These tests run one at a time and may leak nothing, so it is not kept. */
export function freePort(): number {
  using reservation = reservePort();
  return reservation.port;
}
