import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { output } from "../../scripts/commands.ts";

/** Runs a file of browser tests on a PATH with no browser and no apt-get. */
async function withoutBrowsers(CI: string) {
  const file = fileURLToPath(new URL("suite.test.ts", import.meta.url));
  const { success, stdout } = await new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", file],
    cwd: import.meta.dirname,
    env: { PATH: "", CHROMIUM: "", FIREFOX: "", BROWSERS: "Chromium,Firefox", NO_COLOR: "1", CI },
  }).output();
  return { success, printed: new TextDecoder().decode(stdout) };
}

Deno.test("with no browser, browser tests are skipped with the install line", async () => {
  const { success, printed } = await withoutBrowsers("");
  assert.match(printed, /install it: .*chromium.* ignored/i);
  assert.match(printed, /install it: .*firefox.* ignored/i);
  assert.ok(success);
});

Deno.test("with no browser, browser tests fail in CI", async () => {
  const { success, printed } = await withoutBrowsers("true");
  assert.match(printed, /Error: Chromium was not found/);
  assert.match(printed, /Error: Firefox was not found/);
  assert.ok(!success);
});

Deno.test("outside CI, a user who is not root has nothing installed through sudo", async () => {
  const bin = await Deno.makeTempDir();
  for (const name of ["sudo", "apt-get"]) {
    const script = `#!/bin/sh\necho ${name} "$@" >> ${bin}/calls\n`;
    await Deno.writeTextFile(`${bin}/${name}`, script, { mode: 0o755 });
  }
  const finder = new URL("../../scripts/browsers.ts", import.meta.url);
  const code = `Deno.uid = () => 1000; await (await import("${finder}")).findBrowser("Firefox");`;
  const callsWith = async (CI: string) => {
    await Deno.writeTextFile(`${bin}/calls`, "");
    await output(Deno.execPath(), ["eval", code], { env: { PATH: bin, FIREFOX: "", CI } });
    return await Deno.readTextFile(`${bin}/calls`);
  };
  try {
    assert.equal(await callsWith(""), "");
    assert.match(await callsWith("true"), /^sudo -n apt-get .*install .*firefox-esr$/m);
  } finally {
    await Deno.remove(bin, { recursive: true });
  }
});
