/** Bundles with esbuild, as a user's build would. */

import * as esbuild from "esbuild";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** The most that `mod.ts` may weigh, minified and gzipped. */
export const CORE_BUDGET_BYTES = 2800;

/** Bundles and minifies a module that imports from the project's root, without any package. */
export async function bundle(contents: string): Promise<{ code: string; files: string[] }> {
  const { outputFiles, metafile } = await esbuild.build({
    stdin: { contents, resolveDir: ROOT, loader: "ts" },
    absWorkingDir: ROOT,
    bundle: true,
    minify: true,
    format: "esm",
    target: "es2022",
    plugins: [{
      name: "leave out packages",
      setup(build) {
        build.onResolve({ filter: /^[^.]/ }, () => ({ external: true, sideEffects: false }));
        // The code must show that it has no side effect; package.json only says so.
        build.onResolve(
          { filter: /^\./ },
          ({ path, resolveDir }) => ({ path: join(resolveDir, path) }),
        );
      },
    }],
    metafile: true,
    write: false,
  });
  await esbuild.stop();
  const inputs = Object.entries(Object.values(metafile.outputs)[0].inputs);
  const files = inputs.filter(([, input]) => input.bytesInOutput > 0).map(([file]) => file);
  return { code: outputFiles[0].text, files };
}

/** The size of `mod.ts`, minified and gzipped. */
export function coreSize(): Promise<number> {
  return sizeOf(`export * from "./mod.ts"`);
}

/** The size of a module's bundle, minified and gzipped. */
export async function sizeOf(contents: string): Promise<number> {
  const { code } = await bundle(contents);
  const zipped = new Blob([code]).stream().pipeThrough(new CompressionStream("gzip"));
  return (await new Response(zipped).arrayBuffer()).byteLength;
}
