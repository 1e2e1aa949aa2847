/** Type-checks programs with the TypeScript that builds the npm package. */

import { fileURLToPath } from "node:url";
import ts from "typescript";
import { output } from "../../scripts/commands.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

const { npmPackages } = JSON.parse(
  await output(Deno.execPath(), ["info", "--json", "--config", "tests/deno.json", "mod.ts"], {
    cwd: ROOT,
  }),
) as { npmPackages: Record<string, { name: string; localPath: string }> };

const NATS_PATHS = Object.fromEntries(
  ["@nats-io/nats-core", "@nats-io/jetstream"].map((name) => [
    name,
    [`${npmPackages[`${name}@3.4.0`].localPath}/lib/mod.d.ts`],
  ]),
);

/** Libraries and sources are parsed once for all programs. */
const parsed = new Map<string, ts.SourceFile | undefined>();

/** The package's entry points, by the names that users import. */
function entryPoints(root: string): Record<string, string[]> {
  const { name, exports } = JSON.parse(Deno.readTextFileSync(`${root}deno.json`));
  return Object.fromEntries(
    Object.entries(exports).map(([subpath, file]) => [name + subpath.slice(1), [root + file]]),
  );
}

/**
 * Checks `files`, given as their text by path, against the msgpipe whose source is in `root`. Each
 * error comes with the text that it underlines.
 */
export function compile(files: Record<string, string>, root = ROOT) {
  const options: ts.CompilerOptions = {
    strict: true,
    noImplicitOverride: true, // As in Deno.
    noEmit: true,
    target: ts.ScriptTarget.ESNext,
    module: ts.ModuleKind.Preserve,
    allowImportingTsExtensions: true,
    types: [],
    paths: { ...NATS_PATHS, ...entryPoints(root) },
  };
  const host = ts.createCompilerHost(options);
  const read = host.getSourceFile;
  host.getSourceFile = (name, ...rest) => {
    if (name in files) return ts.createSourceFile(name, files[name], ts.ScriptTarget.ESNext);
    if (!parsed.has(name)) parsed.set(name, read(name, ...rest));
    return parsed.get(name);
  };
  const program = ts.createProgram(Object.keys(files), options, host);
  const errors = Object.keys(files).flatMap((path) => {
    const file = program.getSourceFile(path)!;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)]
      .map(({ start = 0, length = 0, messageText, relatedInformation = [] }) => ({
        path,
        line: file.getLineAndCharacterOfPosition(start).line + 1,
        at: file.text.slice(start, start + length),
        text: [messageText, ...relatedInformation.map((related) => related.messageText)]
          .map((part) => ts.flattenDiagnosticMessageText(part, "\n")).join("\n"),
      }));
  });
  return { errors, instantiations: program.getInstantiationCount() };
}
