// Prints the installed package's exports, and the declaration of every type that they reach.

import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import ts from "typescript";

const home = resolve("node_modules/@msgpipe/msgpipe");
const entries = Object.entries(JSON.parse(readFileSync(`${home}/package.json`, "utf8")).exports)
  .map(([subpath, file]) => [subpath, resolve(home, file.replace(/\.js$/, ".d.ts"))]);
const program = ts.createProgram(entries.map(([, file]) => file), {
  module: ts.ModuleKind.NodeNext,
});
const checker = program.getTypeChecker();
const reached = new Set();

function reach(symbol) {
  if (symbol.flags & ts.SymbolFlags.Alias) symbol = checker.getAliasedSymbol(symbol);
  for (let node of symbol.declarations ?? []) {
    if (ts.isVariableDeclaration(node)) node = node.parent.parent;
    const ours = node.getSourceFile().fileName.startsWith(`${home}/dist`);
    if (!ours || !node.parent || !ts.isSourceFile(node.parent) || reached.has(node)) continue;
    reached.add(node);
    visit(node);
  }
}

function visit(node) {
  const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
  if (symbol) reach(symbol);
  ts.forEachChild(node, visit);
}

for (const [subpath, file] of entries) {
  const exported = checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(file)),
  );
  exported.forEach(reach);
  console.log(`${subpath}\n  ${exported.map(({ name }) => name).sort().join("\n  ")}\n`);
}

const printer = ts.createPrinter({ removeComments: true });
const nameOf = (node) => (node.name ?? node.declarationList.declarations[0].name).text;
for (const node of [...reached].sort((a, b) => nameOf(a).localeCompare(nameOf(b), "en"))) {
  const text = printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile());
  console.log(text.replace(/^(?:export )?(?:declare )?/, ""));
}
