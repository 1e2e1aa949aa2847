// `deno task test:install`. Its name keeps it out of `deno task test`, because it downloads much.
// `deno task test:install -- Jest pnpm` runs only the tests with one of those words in their names.

import { runTests } from "./side_by_side.ts";
// The slowest first, so that none is left to run alone at the end.
import "./build_tools.ts";
import "./runtimes.ts";
import "./services.ts";
import "./package_managers.ts";
import "./typescript.ts";
import "./peers.ts";
import "./two_copies.ts";
import "./page_bundles.ts";
import "./publishing.ts";

Deno.test("from an install", runTests);
