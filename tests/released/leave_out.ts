// Loaded before a released test file: the tests that `exceptions.ts` names are not run.
import { BROKEN, CORRECTED, REPOSITORY_TESTS } from "./exceptions.ts";

const [release] = Deno.args;
const changed = [...CORRECTED, ...BROKEN].filter(({ onlyIn = release }) => onlyIn === release);
const names = [...REPOSITORY_TESTS, ...changed.map(({ test }) => test)];
const register = Deno.test;

function test(...args: Parameters<typeof register>): void {
  const first: string | { name: string } = args[0] as never;
  const name = typeof first === "string" ? first : first.name;
  if (names.includes(name)) register({ name, ignore: true, fn() {} });
  else register(...args);
}
Deno.test = Object.assign(test, register);
