// The guides' named files, on Deno. `docs.test.ts` runs their other blocks, and `install/main.ts`
// runs both kinds on Node.
import { fileURLToPath } from "node:url";
import { checkGuideFiles } from "./support/guides.ts";

const CONFIG = ["--config", fileURLToPath(new URL("deno.json", import.meta.url))];

Deno.test("the guides' files type-check and work", async (t) => {
  const dir = await Deno.makeTempDir();
  try {
    await checkGuideFiles(t, dir, {
      name: "Deno",
      command: Deno.execPath(),
      run: ["run", "--check", "-A", ...CONFIG],
      test: ["test", ...CONFIG],
    });
  } finally {
    await Deno.remove(dir, { recursive: true });
  }
});
