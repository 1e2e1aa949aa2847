// Builds the site into site/dist. `deno task site:build` installs the packages and runs this.

import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Application } from "typedoc";
import { build } from "vitepress";
import { copyPages, PAGES, read, ROOT, SITE } from "./pages.mjs";

/** Writes the API reference, from the doc comments of every entry point that a program imports. */
async function writeReference() {
  const { name, exports } = JSON.parse(read("deno.json"));
  const entries = Object.entries(exports).filter(([subpath]) => subpath !== "./cli");
  const typedoc = await Application.bootstrapWithPlugins({
    options: join(SITE, "typedoc.json"),
    entryPoints: entries.map(([, file]) => join(ROOT, file)),
  });
  const project = await typedoc.convert();
  if (!project) throw new Error("TypeDoc could not read the source");

  // TypeDoc names a module after its file. Readers know it by the name that they import.
  for (const module of project.children) {
    const file = project.getSymbolIdFromReflection(module).packagePath;
    const [subpath] = entries.find(([, path]) => path === `./${file}`);
    module.name = name + subpath.slice(1);
  }
  typedoc.validate(project);
  await typedoc.outputs.writeOutput({ name: "markdown", path: join(PAGES, "api") }, project);
  if (typedoc.logger.hasErrors()) throw new Error("TypeDoc failed");
}

/** Mermaid's own build is served as it is, since bundling it again would take most of the time. */
function copyMermaid() {
  for (const path of ["mermaid.esm.min.mjs", "chunks/mermaid.esm.min"]) {
    cpSync(join(SITE, "node_modules/mermaid/dist", path), join(PAGES, "public/mermaid", path), {
      recursive: true,
      filter: (file) => !file.endsWith(".map"),
    });
  }
}

rmSync(PAGES, { recursive: true, force: true });
copyPages();
await writeReference();
copyMermaid();
await build(SITE);
