/**
 * Races in the releases' own harness, which today's harness does not have. Each fix only waits
 * longer for the server. None changes a call to msgpipe, or what a test asserts.
 */

/** Today's files that the fixes import. */
export const FIX_HELPERS = ["tests/support/settled.ts"];

export const HARNESS_FIXES: { file: string; fix(text: string): string }[] = [
  {
    // A consumer's counts are zero until it has heard of a message that was just published.
    file: "tests/jetstream/streams.ts",
    fix: (text) =>
      text.replace(
        "return info.num_pending + info.num_ack_pending === 0;",
        `return (await import("../support/settled.ts")).isSettled(t.jsm, info);`,
      ),
  },
  {
    // The dead-letter stream may still be electing a leader, and `redrive` asks only once.
    file: "tests/chaos/chaos.ts",
    fix: (text) => text.replace("const { sent: redriven,", `await info("DEAD"); $&`),
  },
];
