/** Finds the tests of a released file that a later version of the file repeats. */

import ts from "typescript";

/** A call of `Deno.test`, or of a function that wraps it, such as `testSince` or `browserTest`. */
const REGISTERS_TEST = /\b(?:Deno\.test|test(?:Since|On\w+)|\w+Test)\(/;

/** The file's top-level statements: those that register tests, and the set-up that they share. */
function statementsOf(text: string) {
  const all = ts.createSourceFile("test.ts", text, ts.ScriptTarget.ESNext, true).statements
    .filter((statement) => !ts.isImportDeclaration(statement));
  const isTest = (statement: ts.Statement) =>
    (ts.isExpressionStatement(statement) || ts.isForOfStatement(statement)) &&
    REGISTERS_TEST.test(statement.getText());
  return {
    tests: all.filter(isTest).map((statement) => statement.getText()),
    setUp: all.filter((statement) => !isTest(statement)).map((statement) => statement.getText()),
  };
}

/**
 * The file's text without each test that one of the `later` versions has byte for byte, together
 * with all of the file's set-up. So an edit to one test makes only that test run again.
 */
export function withoutRepeats(text: string, later: string[]): { text: string; hasTests: boolean } {
  if (later.includes(text)) return { text, hasTests: false };
  const { tests, setUp } = statementsOf(text);
  const repeats = later.map(statementsOf)
    .filter((version) => setUp.every((statement) => version.setUp.includes(statement)))
    .flatMap((version) => version.tests);
  const repeated = tests.filter((test) => repeats.includes(test));
  // Line breaks stay, so that an error's line number is that of the released file.
  const rest = repeated.reduce(
    (rest, test) => rest.replace(test, test.replace(/[^\n]/g, "")),
    text,
  );
  // A file whose tests were not recognised is run whole.
  return { text: rest, hasTests: tests.length === 0 || repeated.length < tests.length };
}
