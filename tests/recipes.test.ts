// The recipes on Deno. `install/main.ts` runs them on Node.
import { fileURLToPath } from "node:url";
import { output } from "../scripts/commands.ts";
import { runRecipes, writeRecipes } from "./support/recipes.ts";

const CONFIG = ["--config", fileURLToPath(new URL("deno.json", import.meta.url))];

Deno.test("each recipe type-checks, and prints what the manual shows", async (t) => {
  const cwd = await Deno.makeTempDir();
  try {
    await output(Deno.execPath(), ["check", ...CONFIG, ...writeRecipes(cwd)], { cwd });
    await runRecipes(t, cwd, {
      command: Deno.execPath(),
      run: ["run", "-A", ...CONFIG],
      test: ["test", "--no-check", "-A", ...CONFIG],
    });
  } finally {
    await Deno.remove(cwd, { recursive: true });
  }
});
