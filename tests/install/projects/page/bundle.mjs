// Bundles each page in ./bundles with esbuild and with Vite, minified, into a folder for each.

import { readdirSync } from "node:fs";
import * as esbuild from "esbuild";
import * as vite from "vite";

for (const file of readdirSync("bundles")) {
  const input = `bundles/${file}`;
  await esbuild.build({
    entryPoints: [input],
    bundle: true,
    minify: true,
    format: "esm",
    // nats.ws asks for this only where there is no WebCrypto.
    external: ["crypto"],
    outdir: "by-esbuild",
  });
  await vite.build({
    logLevel: "error",
    build: {
      outDir: "by-vite",
      emptyOutDir: false,
      rolldownOptions: { input, output: { entryFileNames: "[name].js" } },
    },
  });
}
