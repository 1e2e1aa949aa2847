import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";

/** Runs a file of browser tests on a PATH with no Chromium and no apt-get. */
async function withoutChromium(CI: string) {
  const file = fileURLToPath(new URL("suite.test.ts", import.meta.url));
  const { success, stdout } = await new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", file],
    cwd: import.meta.dirname,
    env: { PATH: "", CHROMIUM: "", NO_COLOR: "1", CI },
  }).output();
  return { success, printed: new TextDecoder().decode(stdout) };
}

Deno.test("with no Chromium, browser tests are skipped with the install line", async () => {
  const { success, printed } = await withoutChromium("");
  assert.match(printed, /install it: .*chromium.* ignored/i);
  assert.ok(success);
});

Deno.test("with no Chromium, browser tests fail in CI", async () => {
  const { success, printed } = await withoutChromium("true");
  assert.match(printed, /Error: Chromium was not found/);
  assert.ok(!success);
});
