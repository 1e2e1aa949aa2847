// Writes a library with one file for each of the package's subpaths. A file imports only its own
// subpath, and exports what each function and class of that subpath returns. The compiler has to
// name those types in the file's declarations.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";

const NAME = "@msgpipe/msgpipe";
const { exports } = JSON.parse(readFileSync(`node_modules/${NAME}/package.json`, "utf8"));

// No call is made, so no arguments have to be invented for a function.
const HELPERS = `
/** What each overload returns. */
declare function results<A, B, C, D>(
  fn: { (...args: never): A; (...args: never): B; (...args: never): C; (...args: never): D },
): [A, B, C, D];
/** A function that is as generic as \`fn\`, and returns what \`fn\` does. */
declare function generic<Args extends unknown[], R>(fn: (...args: Args) => R): () => R;
/** The same for a class. */
declare function instance<Args extends unknown[], R>(type: new (...args: Args) => R): () => R;
`;

mkdirSync("generated", { recursive: true });
for (const subpath of Object.keys(exports).filter((subpath) => subpath !== "./cli")) {
  const specifier = NAME + subpath.slice(1);
  const lines = Object.keys(await import(specifier)).flatMap((name) =>
    /^[A-Z]/.test(name) ? [`export const a${name} = instance(msgpipe.${name});`] : [
      `export const ${name}Results = results(msgpipe.${name});`,
      `export const ${name}Generic = generic(msgpipe.${name});`,
    ]
  );
  const file = `generated/${subpath.slice(2) || "core"}.ts`;
  writeFileSync(
    file,
    `import * as msgpipe from "${specifier}";\n${HELPERS}\n${lines.join("\n")}\n`,
  );
  console.log(file);
}
