/** Loads JSONata, and makes sure that it has the internals that this folder replaces. */

import type jsonata from "jsonata";
import { messageOf } from "../../internal/text/show.ts";
import { peer } from "../peer.ts";
import { requireHook } from "./environment.ts";
import { builtIns } from "./functions.ts";
import type { Syntax } from "./syntax.ts";

/** JSONata does not tell its version, so an error names the one that is known to work. */
const TESTED_VERSION = "2.3.0";

let loading: Promise<typeof jsonata> | undefined;

export async function loadJsonata(): Promise<typeof jsonata> {
  const { default: library } = await peer("jsonata", "use expressions", import("jsonata"));
  return await (loading ??= requireInternals(library).then(() => library));
}

/** Throws if the library lacks an internal that limits an evaluation or keeps integers exact. */
export async function requireInternals(library: typeof jsonata): Promise<void> {
  try {
    await requireHook(library);
    const [pad] = await builtIns(library, ["pad"]);
    if (typeof pad?.implementation !== "function") {
      throw new Error(`its functions have no "implementation"`);
    }
    const sum = library("1 + 2");
    const { rhs } = sum.ast() as Syntax;
    if (rhs) rhs.value = 3;
    if (await sum.evaluate(undefined) !== 4) throw new Error("its syntax tree cannot be changed");
  } catch (cause) {
    throw new Error(
      `the installed version of "jsonata" does not work with msgpipe: ${messageOf(cause)}; ` +
        `install jsonata@${TESTED_VERSION}`,
      { cause },
    );
  }
}
