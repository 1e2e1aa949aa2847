import FakeTimers from "@sinonjs/fake-timers";

/** Puts timers and both clocks in the test's hands. Use it with `using`. */
export function fakeClock() {
  const toFake = ["setTimeout", "clearTimeout", "setInterval", "clearInterval", "Date"] as const;
  const clock = FakeTimers.install({ now: 1e12, toFake: [...toFake, "performance"] });
  return Object.assign(clock, { [Symbol.dispose]: () => void clock.uninstall() });
}
