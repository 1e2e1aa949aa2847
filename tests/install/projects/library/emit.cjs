// Compiles each file as a program of its own, with the TypeScript 5 in the first argument's folder.
// To start `tsc` for each would parse the same declarations every time.

const [compiler, ...files] = process.argv.slice(2);
const ts = require(compiler);

const options = {
  strict: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2022,
  types: ["node"],
  skipLibCheck: true,
  declaration: true,
  rootDir: ".",
  outDir: "dist",
};
const host = ts.createCompilerHost(options);
const parse = host.getSourceFile;
const parsed = new Map();
host.getSourceFile = (name, ...rest) => {
  if (!parsed.has(name)) parsed.set(name, parse(name, ...rest));
  return parsed.get(name);
};

for (const file of files) {
  const program = ts.createProgram([file], options, host);
  const errors = [...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics];
  if (errors.length > 0) {
    console.error(ts.formatDiagnostics(errors, host));
    process.exitCode = 1;
  }
}
