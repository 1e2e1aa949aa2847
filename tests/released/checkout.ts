/** A release's tests and examples, laid out around today's source. */

import { cpSync, existsSync, readdirSync, rmSync, statSync } from "node:fs";
import { posix } from "node:path";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";
import { FIX_HELPERS, HARNESS_FIXES } from "./harness_fixes.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** What is under test. It replaces the release's own. */
const PRODUCT = ["mod.ts", "src", "cli", "deno.json", "deno.lock", "pipeline.schema.json"];
/** These map the packages that today's source needs, and all that the releases' programs do. */
const CONFIGS = ["tests", "examples"].flatMap((dir) => [`${dir}/deno.json`, `${dir}/deno.lock`]);
/** What starts servers and makes messages. It asserts nothing, so it may differ from today's. */
const HARNESS = [
  "scripts",
  "tests/support",
  "tests/jetstream/streams.ts",
  "tests/jetstream/leaf.ts",
  "tests/jetstream/follow/with_stream.ts",
  "tests/jetstream/ordered/support.ts",
  "examples/interop/tests/support",
];

/** In the error of a test that has used a module which no entry point exports. */
export const PRIVATE_USE = "a private module was used";

const isUnder = (path: string, dirs: string[]) => dirs.some((d) => `${path}/`.startsWith(`${d}/`));

/** A release's own source, in a temporary folder. */
export async function sourceOf(commit: string): Promise<{ dir: string } & AsyncDisposable> {
  const dir = await Deno.makeTempDir({ prefix: "msgpipe-source-" });
  await extract(commit, dir, "mod.ts", "src", "deno.json");
  return { dir, [Symbol.asyncDispose]: () => Deno.remove(dir, { recursive: true }) };
}

/** Writes a commit's files to `dir`: those under `paths`, or else all. */
async function extract(commit: string, dir: string, ...paths: string[]): Promise<void> {
  const archive = `${dir}/release.tar`;
  await output("git", ["archive", "-o", archive, commit, ...paths], { cwd: ROOT }).catch(
    (cause) => {
      throw new Error(`${commit} is not in the history; is the clone shallow?`, { cause });
    },
  );
  await output("tar", ["-xf", archive], { cwd: dir });
  await Deno.remove(archive);
}

export class Checkout implements AsyncDisposable {
  /** The release's own files, by their paths from the root. */
  files: string[] = [];
  readonly dir: string = Deno.makeTempDirSync({ prefix: "msgpipe-released-" });

  constructor(readonly commit: string) {}

  async unpack(): Promise<this> {
    await extract(this.commit, this.dir);
    this.files = readdirSync(this.dir, { recursive: true, encoding: "utf8" })
      .filter((file) => statSync(`${this.dir}/${file}`).isFile())
      .filter((file) => !isUnder(file, [...PRODUCT, ...CONFIGS, "tests/released"]))
      .sort();

    for (const path of [...PRODUCT, ...CONFIGS.filter((path) => this.#has(path))]) {
      rmSync(`${this.dir}/${path}`, { recursive: true, force: true });
      cpSync(ROOT + path, `${this.dir}/${path}`, { recursive: true });
    }
    if (!this.#has("tests/deno.json")) this.#mapTestPackagesInRoot();
    this.#fixHarness();
    await Deno.mkdir(`${ROOT}.cache`, { recursive: true });
    await Deno.symlink(`${ROOT}.cache`, `${this.dir}/.cache`);
    return this;
  }

  #fixHarness(): void {
    for (const path of FIX_HELPERS) cpSync(ROOT + path, `${this.dir}/${path}`);
    for (const { file, fix } of HARNESS_FIXES) this.write(file, fix(this.read(file)));
  }

  /** The first release has one configuration, in its root. */
  #mapTestPackagesInRoot(): void {
    const root = JSON.parse(this.read("deno.json"));
    const { imports } = JSON.parse(Deno.readTextFileSync(`${ROOT}tests/deno.json`));
    this.write("deno.json", JSON.stringify({ ...root, imports }));
    cpSync(`${ROOT}tests/deno.lock`, `${this.dir}/deno.lock`);
  }

  /** The configuration that a file is checked and run with. */
  configOf(file: string): string {
    if (file.startsWith("examples/interop/")) return "examples/interop/deno.json";
    return this.#has("tests/deno.json") ? "tests/deno.json" : "deno.json";
  }

  #has(file: string): boolean {
    return existsSync(`${this.dir}/${file}`);
  }

  read(file: string): string {
    return Deno.readTextFileSync(`${this.dir}/${file}`);
  }

  write(file: string, text: string): void {
    Deno.writeTextFileSync(`${this.dir}/${file}`, text);
  }

  /** Whether the tree in `dir` has, byte for byte, every file that this test file reaches. */
  sharesHelpers(test: string, dir: string): boolean {
    const reached = new Set([test]);
    for (const file of reached) {
      if (!existsSync(`${dir}/${file}`)) return false;
      if (file !== test && Deno.readTextFileSync(`${dir}/${file}`) !== this.read(file)) {
        return false;
      }
      if (/\.(?:ts|html)$/.test(file)) {
        for (const named of this.#namedBy(file)) reached.add(named);
      }
    }
    return true;
  }

  /** The files that a file imports, reads or runs: those whose path or folder it has in quotes. */
  #namedBy(file: string): string[] {
    const paths = [...this.read(file).matchAll(/["`]([\w./-]*\w[./][\w./-]*|\.[./]+\w+\.\w+)/g)]
      .flatMap(([, path]) => [".", `${file}/..`, `${file}/../..`].map((at) => posix.join(at, path)))
      .map((path) => path.replace(/\/$/, ""));
    return this.files.filter((other) => isUnder(other, paths) && !isUnder(other, HARNESS));
  }

  /**
   * No promise is made of a module that is no entry point. What a test imports from one is replaced
   * by a stand-in that throws, so that only the tests that use it are left out, and not their file.
   * The stand-in has no types, so that file is run without being type-checked.
   */
  cutOffPrivateModules(): void {
    const entryPoints = Object.values<string>(JSON.parse(this.read("deno.json")).exports);
    const standIn = `function () { throw new Error("${PRIVATE_USE}"); }`;
    for (const file of this.files.filter((file) => file.endsWith(".ts"))) {
      const imports = /^import (?:type )?\{([^}]+)\} from "((?:\.\.\/)+(?:src|cli)\/[^"]+)";/gm;
      const cut = this.read(file).replace(imports, (statement, names: string, path: string) => {
        if (entryPoints.includes(`./${posix.join(file, "..", path)}`)) return statement;
        // The last word of `type A` or of `a as b` is the name that the file uses.
        const used = names.match(/\w+(?=\s*(?:,|$))/g)!;
        return used.map((name) => `const ${name} = ${standIn};`).join(" ");
      });
      if (cut.includes(standIn)) this.write(file, `// @ts-nocheck\n${cut}`);
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return Deno.remove(this.dir, { recursive: true });
  }
}
