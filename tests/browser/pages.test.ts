import assert from "node:assert/strict";
import type { Browser, Page } from "playwright-core";
import { startDemo } from "../../examples/browser/serve.ts";
import { background } from "../../scripts/commands.ts";
import { until } from "../support/basics.ts";
import { browserTest, shows } from "./support.ts";

const NO_FEED = { feedMs: 3_600_000 };
const HTML = `<img src=x onerror="document.title='run'"><b>bold</b>`;
const order = (more = {}) => JSON.stringify({ id: 1, item: "tea", qty: 2, ...more });

/** Opens the live page, and records where it reaches and what goes wrong. */
async function open(browser: Browser, url: string, width = 1400) {
  const page = await browser.newPage({ viewport: { width, height: 800 } });
  const reached: string[] = [];
  const problems: string[] = [];
  page.on("request", (request) => reached.push(request.url()));
  page.on("websocket", (socket) => reached.push(socket.url()));
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (line) => line.type() === "error" && problems.push(line.text()));
  await page.goto(url);
  await shows(page, "#connection", /^Connected$/);
  return { page, reached, problems };
}

/** Goes backwards where that is needed, since in Firefox the Tab key leaves the page at its end. */
async function tabTo(page: Page, selector: string): Promise<void> {
  const isBehind = await page.evaluate(
    `document.activeElement.compareDocumentPosition(document.querySelector("${selector}")) &
      Node.DOCUMENT_POSITION_PRECEDING`,
  );
  for (let presses = 0; !await page.locator(`${selector}:focus`).count(); presses++) {
    assert.ok(presses < 40, `the Tab key never reaches ${selector}`);
    await page.keyboard.press(isBehind ? "Shift+Tab" : "Tab");
  }
}

browserTest("the demo command serves a live feed, all from loopback", async (browser) => {
  const script = new URL("../../examples/browser/serve.ts", import.meta.url).href;
  await using demo = background(Deno.execPath(), {
    args: ["run", "-A", script],
    env: { PORT: "0" },
    stdout: "piped",
  });
  let printed = "";
  for await (const text of demo.child.stdout.pipeThrough(new TextDecoderStream())) {
    if ((printed += text).includes("Ctrl+C")) break;
  }
  const { page, reached, problems } = await open(browser, printed.match(/http:\S+/)![0]);
  await shows(page, `.card[data-path="6.1"] .count.ok`, /^[1-9]/);
  await shows(page, `.card[data-path="6.1"] .time`, /\d ms$/);
  assert.deepEqual(new Set(reached.map((url) => new URL(url).hostname)), new Set(["127.0.0.1"]));
  assert.deepEqual(problems, []);
});

browserTest("the live page", async (browser, t) => {
  await using demo = await startDemo(NO_FEED);
  const { page, problems } = await open(browser, demo.url);
  const publish = (payload: string) => demo.nc.publish("orders.eu.new", payload);

  await t.step("lists each outcome, and counts it at its step", async () => {
    [order(), order({ test: true }), "{oops", order({ card: "offline" })].forEach(publish);
    await shows(page, "#failed", "1");
    const outcomes = await page.locator(".message .badge").allTextContents();
    assert.deepEqual(outcomes, ["failed", "rejected", "dropped", "ok"]);
    await shows(page, `.card[data-path="1"]`, "3 ok1 rejected");
    await shows(page, `.card[data-path="6.1"]`, "1 ok2 failed");
  });

  await t.step("shows a chosen message before and after each step", async () => {
    await page.locator(".message", { hasText: "#1 " }).click();
    await shows(page, "#inspected", "#1 orders.eu.new");
    await page.mouse.move(0, 0);
    const vat = page.locator("#steps li.nested", { hasText: /^map/ });
    assert.match(await vat.locator(".before").innerText(), /"cents":500/);
    assert.match(await vat.locator(".after").innerText(), /"cents":600/);
    assert.equal(await page.locator("#steps li").count(), 11);
  });

  await t.step("moves through messages with the arrow keys", async () => {
    await tabTo(page, ".message input");
    await page.keyboard.press("ArrowUp");
    await page.keyboard.press("ArrowUp");
    await shows(page, "#steps .after", "400 not valid JSON");
  });

  await t.step("pauses, steps and resumes by keyboard", async () => {
    await tabTo(page, "#pause");
    await page.keyboard.press("Enter");
    await shows(page, "#flow", "Paused");
    [order(), order()].forEach(publish);
    await shows(page, "#pending", "1");
    await shows(page, ".card.held", "json");
    await page.keyboard.press("Tab");
    await page.keyboard.press("Space");
    await shows(page, "#flow", "Paused before filter");
    assert.equal(await page.locator("#ok").textContent(), "1");
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    await shows(page, "#ok", "3");
  });

  await t.step(
    "sends a message that a second tab receives, and keeps its text as text",
    async () => {
      const second = await open(browser, demo.url, 320);
      await page.bringToFront();
      await page.getByLabel("Send your own").fill(order({ item: HTML }));
      await tabTo(page, "#send");
      await page.keyboard.press("Enter");
      await shows(second.page, ".message code", "<b>bold</b>");
      await shows(second.page, "#steps .after", "<b>bold</b>");
      demo.nc.publish(`orders.<b>${"x".repeat(200)}</b>`, order({ note: "y".repeat(900) }));
      await shows(second.page, "#inspected", "<b>xxx");
      assert.equal(await second.page.locator("img, pre b, code b, .subject b, h2 b").count(), 0);
      assert.deepEqual([...problems, ...second.problems], []);

      const overflowing =
        `[document.documentElement, ...document.querySelectorAll("section, .scroll")]
      .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.id || box.tagName)`;
      assert.deepEqual(await second.page.evaluate(overflowing), [], "it fits a narrow screen");
      await second.page.close();
    },
  );

  await t.step("shows a lost connection, and recovers", async () => {
    await demo.nats.halt();
    await shows(page, "#connection", "Connection lost");
    await page.getByLabel("Send your own").fill(order({ note: "back" }));
    await shows(page, "#sent", "Sending needs a connection.");
    await shows(page, "#flow", "No orders can arrive");
    await page.locator("#send").click({ force: true });
    await demo.nats.start();
    await shows(page, "#connection", /^Connected$/);
    await shows(page, "#flow", "Running");
    await shows(page, "#sent", "Open a second tab");
    await page.locator("#send").click();
    await shows(page, "#sent", "Sent to every open tab.");
    await shows(page, ".message", /ok.*"back"/);
    assert.equal(await page.locator(".message", { hasText: `"back"` }).count(), 1);
    await page.getByLabel("Send your own").fill("{}");
    await shows(page, "#sent", "Open a second tab");
  });

  await t.step("keeps 40 messages, and the chosen one", async () => {
    await page.locator(".message", { hasText: "#1 " }).click();
    await page.mouse.move(0, 0);
    await until(() => demo.nc.flush().then(() => true, () => false));
    for (let id = 1; id <= 60; id++) publish(order({ id, test: true }));
    await shows(page, "#dropped", "61");
    assert.equal(await page.locator(".message").count(), 41);
  });
});

browserTest("the minimal page lists orders, with their text as text", async (browser) => {
  await using demo = await startDemo({ feedMs: 50 });
  const page = await browser.newPage();
  await page.goto(`${demo.url}minimal.html`);
  await shows(page, "li", /^\d × [a-z]+$/);
  const sending = setInterval(() => demo.nc.publish("orders.eu.new", order({ item: HTML })), 50);
  await shows(page, "li", `2 × ${HTML}`).finally(() => clearInterval(sending));
  assert.equal(await page.locator("img, b").count(), 0);
});
