/** The releases, and every one of their tests that is not held against today's source. */

export const RELEASES = ["d2ab5ef", "1ec138f", "427557f"];

/** Files that test the repository of their time, and not the API. */
export const REPOSITORY_FILES = [
  "tests/project.test.ts",
  "tests/size.test.ts",
  "tests/config/schema.test.ts",
  "tests/browser/missing.test.ts",
  // Its two jobs that bear on the API are done in `main.ts`: the manual's code, and the demo.
  "tests/docs.test.ts",
  // Each builds one private class by hand, and uses no entry point.
  "tests/jetstream/consume/outage_states.test.ts",
  "tests/jetstream/ordered/ack_order.test.ts",
  "tests/jetstream/ordered/recovery.test.ts",
];

/** Single tests that depend on the repository of their time, or on the machine. */
export const REPOSITORY_TESTS: string[] = [
  "each command's help has examples, and each of its flags is in the manual",
  // It finds msgpipe's timers by the names of the source's folders.
  "no timer outlives its message, whatever was waiting when it timed out",
  // It takes every inbox with a wildcard for the client's own, and `follow` has one too.
  "the React recipe shows nothing twice, and leaves nothing behind, in Chromium",
  "the React recipe shows nothing twice, and leaves nothing behind, in Firefox",
  // It calls private modules inside a property, whose failure does not name them.
  "on RE2, any pattern finds what it finds in JavaScript",
  // It fails if the machine pauses for 10 ms. Today's copy asserts the same with the clock held.
  "rateLimit lets its limit pass at once, keeps order, and bounds its queue",
];

interface Change {
  test: string;
  /** Words from its note in `docs/upgrading.md`. */
  note: string;
  /** The release that is meant, if a later one has the test with today's result. */
  onlyIn?: string;
}

/** Tests of behaviour that was right, and that a later release changed all the same. */
export const BROKEN: Change[] = [
  {
    test: "a lone poison message is buried after its attempts, and rejections are no outage",
    note: "becomes a dead letter only after other messages have succeeded",
  },
  {
    test: "thousands of probes in a row may be dropped at once",
    note: "becomes a dead letter only after other messages have succeeded",
  },
  {
    test: "each start gives its own history, and keeps its place over a restart",
    note: "`follow` refuses a `from` that is more than one past",
  },
  {
    test: "the advice on a file with a title over a header alone leads to its records",
    note: "is read as a title over a table with no records",
  },
  {
    onlyIn: "d2ab5ef",
    test: "one trace runs across two services and a stream",
    note: "The span of a step that sends",
  },
];

/** Tests that assert a result which was wrong. */
export const CORRECTED: Change[] = [
  {
    // It expects a restart to end a backoff of a minute.
    test: "a clean handover makes no message a suspect",
    note: "a restart no longer resets a message's attempts",
  },
  {
    // It reads the record of isolated runs from the bucket.
    test: "a suspect's record is cleared before the next message can crash the process",
    note: "Isolated runs and clean stops are recorded in",
  },
  {
    test: "converting to text gives the one reading, or refuses",
    note: "An integer of 2^53 or more keeps its digits",
  },
  {
    test: "an id that could not tell messages apart refuses the message",
    note: "An integer of 2^53 or more keeps its digits",
  },
  {
    test: "a number that would lose a part of what was typed is refused",
    note: "An integer of 2^53 or more keeps its digits",
  },
  {
    test: "an object that is gone, changed or too large is rejected",
    note: "An object that lacks a chunk fails at once",
  },
  {
    test: "annotations load, and what is not supported is called that",
    note: "gets a warning and is not checked",
  },
  {
    test: "what earlier steps gave the first caller stays behind, however its result was cached",
    note: "A cached result gives only what its pipeline changed",
  },
  {
    test: "a schedule for one subject is refused, and nothing is stored",
    note: "stores a message that has a `Nats-Schedule` header",
  },
  {
    test: "observe refuses what is no pipeline or no observer",
    note: "`observe` takes a single step",
  },
  {
    test: "a schedule's own message is not sent back, which would cancel it",
    note: "`consume` does not run a schedule that is still waiting",
  },
  {
    test: "a pattern that repeats takes text of a bounded length",
    note: "an expression's pattern takes text of more than 16,384 characters",
  },
  {
    test: "a ragged row fails alone, unless allowRagged takes it",
    note: "The advice for a ragged row",
  },
  {
    onlyIn: "d2ab5ef",
    test: "converting to date gives the one reading, or refuses",
    note: "When `convert` refuses a number as a date",
  },
  {
    onlyIn: "d2ab5ef",
    test: "pause holds work back, and a forced stop hands it back at once",
    note: "A paused `consume` pulls no messages",
  },
  {
    onlyIn: "d2ab5ef",
    test: "each item is acked or nakked once, and no throw ends the loop",
    note: "an item whose `ack` fails is nakked",
  },
];
