import assert from "node:assert/strict";
import { jetstreamManager } from "@nats-io/jetstream";
import type { Page } from "playwright-core";
import { z } from "zod";
import { contract, implement } from "@msgpipe/msgpipe/contract";
import { serve } from "@msgpipe/msgpipe/run";
import { map } from "@msgpipe/msgpipe/steps";
// For the compiler only: the page itself runs in the browser.
import type {} from "../../examples/shop/page.ts";
import { startShop } from "../../examples/shop/serve.ts";
import { pace, startService } from "../../examples/shop/service.ts";
import { startServer } from "../../scripts/nats_server.ts";
import { startProxy } from "../../scripts/proxy.ts";
import { until } from "../support/basics.ts";
import { browserTest, connectTo, shows, uncaughtErrors } from "./support.ts";

const button = (page: Page, name: string) => page.getByRole("button", { name });
const salesOn = (page: Page) => page.locator("li").allInnerTexts();

async function fill(page: Page, fields: Record<string, string>): Promise<void> {
  for (const [label, text] of Object.entries(fields)) {
    // In Firefox, Playwright's `fill` adds to what a number field holds, so type over it instead.
    const field = page.getByLabel(label);
    await field.press("ControlOrMeta+a");
    await field.press("Backspace");
    await page.keyboard.type(text);
    assert.equal(await field.inputValue(), text);
  }
}

/** Starts a new order with these fields, buys it, and returns what the page then says. */
async function buy(page: Page, fields: Record<string, string> = {}): Promise<string> {
  await button(page, "New order").click();
  await fill(page, fields);
  await button(page, "Buy").click();
  return await page.locator("#order output", { hasText: /\.$/ }).innerText();
}

/** The message that describes each invalid field, by the field's name. */
async function issuesOn(page: Page): Promise<Record<string, string>> {
  return Object.fromEntries(
    await page.locator("[aria-invalid=true]").evaluateAll((inputs) =>
      inputs.map((input) => [
        input.getAttribute("name"),
        document.getElementById(input.getAttribute("aria-describedby")!)!.textContent,
      ])
    ),
  );
}

browserTest("the shop", async (browser, t) => {
  await using shop = await startShop();
  await using proxy = await startProxy(shop.nats.wsUrl);
  const jsm = await jetstreamManager(shop.nc);
  const sold = async () => (await jsm.streams.info("SALES")).state.messages;

  const page = await browser.newPage({ viewport: { width: 320, height: 800 } });
  const errors = uncaughtErrors(page);
  /** Starts the halted server, and waits for the page and the service to connect. */
  async function restart(): Promise<void> {
    await shop.nats.start();
    await page.locator("#connection:empty").waitFor({ state: "attached" });
    await until(() => shop.nc.flush().then(() => true, () => false));
  }
  await connectTo(page, proxy.url.replace("nats:", "ws:"));

  await t.step(
    "opened while the server is down, it says so and starts when it is back",
    async () => {
      await shop.nats.halt();
      await page.goto(shop.url);
      await until(() => page.evaluate("attempts > 1"));
      await shows(page, "#connection", "Waiting for the server");
      assert.ok(await button(page, "Buy").isDisabled());
      await restart();
      await shows(page, "#sales-state", "The latest sales");
    },
  );

  await t.step("a double click on Buy sells once, however slow the second click", async () => {
    await fill(page, { Item: " <b>tea</b> " });
    await button(page, "Buy").dblclick();
    await shows(page, "#order output", "Bought for 5.00.");
    await button(page, "Buy").click({ force: true });
    await page.getByLabel("Item").press("Enter");
    // This sale comes after any that the clicks made.
    assert.equal(await buy(page, { Quantity: "1" }), "Bought for 2.50.");
    await shows(page, "li", "1 × tea");
    assert.deepEqual(await salesOn(page), ["1 × tea in eu, 2.50", "2 × <b>tea</b> in eu, 5.00"]);
  });

  await t.step("a new order for the same goods is another sale", async () => {
    assert.equal(await buy(page, { Quantity: "1" }), "Bought for 2.50.");
    assert.equal(await sold(), 3);
  });

  await t.step("each refused field has a plain message beside it", async () => {
    const region = "Enter two letters, such as eu.";
    for (
      const [fields, issues] of [
        [{ Item: "x".repeat(41) }, { item: "Use at most 40 characters." }],
        [{ Quantity: "1.5", Region: "eu.x" }, { qty: "Enter a whole number.", region }],
        [{ Quantity: "1e99" }, { qty: "Enter a whole number." }],
        [{ Quantity: "11" }, { qty: "Only 10 are in stock." }],
        [
          { Item: "   ", Quantity: "", Region: "" },
          { item: "Name an item.", qty: "Order at least 1.", region },
        ],
      ] as Record<string, string>[][]
    ) {
      assert.equal(await buy(page, fields), "Nothing was bought.");
      assert.deepEqual(await issuesOn(page), issues);
    }
    assert.equal(await page.locator("#item:focus").count(), 1);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
    assert.equal(await sold(), 3);

    await fill(page, { Item: "cake", Quantity: "3", Region: "JP" });
    assert.deepEqual(await issuesOn(page), {});
    await button(page, "Buy").click();
    await shows(page, "li", "3 × cake in jp, 7.50");
  });

  await t.step("an order whose reply is lost can be sent again, and is sold once", async () => {
    proxy.filter = (text) => !text.includes(`{"cents":`) || (proxy.cut(), false);
    assert.match(await buy(page, { Item: "scone" }), /^The shop did not confirm this order/);
    proxy.filter = undefined;
    assert.equal(await sold(), 5);
    assert.equal(await page.getByLabel("Quantity").isEditable(), false);
    // The stream must remember the id across a restart, too.
    await shop.nats.halt();
    await shows(page, "#connection", "The connection is lost");
    await restart();
    await button(page, "Buy").click();
    await shows(page, "#order output", "Bought for 5.00.");
    assert.equal(await sold(), 5);
    const { config } = await jsm.streams.info("SALES");
    assert.equal(config.duplicate_window, 24 * 3600e9, "the retry may come a day later");
  });

  const advice = page.locator("#advice output");
  await t.step("a question that is empty or too long has a plain message beside it", async () => {
    const cases = { " ": "Name an item.", ["why ".repeat(11)]: "Use at most 40 characters." };
    for (const [About, about] of Object.entries(cases)) {
      await fill(page, { About });
      await button(page, "Ask").click();
      await shows(page, "#about-issue", about);
      assert.deepEqual(await issuesOn(page), { about });
      assert.equal(await advice.innerText(), "");
    }
  });

  await t.step("advice comes word by word, and can be stopped", async () => {
    await fill(page, { About: "tea" });
    pace.wordMs = 700;
    await button(page, "Ask").click();
    await advice.getByText("Keep tea").waitFor();
    await button(page, "Stop").click();
    await until(() => shop.service.stats.dropped === 1 && shop.service.stats.inFlight === 0);
    assert.match(await advice.innerText(), /^Keep tea (?!.*month).*\(stopped\)$/);
    pace.wordMs = 1;
    await button(page, "Ask").click();
    await advice.getByText("within a month.").waitFor();
    assert.match(await advice.innerText(), /^Keep tea in a cool, (?!.*Keep)/);
  });

  await t.step("a lost connection has a notice, and no sale is listed twice after it", async () => {
    const before = await salesOn(page);
    await shop.nats.halt();
    await shows(page, "#connection", "The connection is lost");
    for (const name of ["Buy", "Ask"]) assert.ok(await button(page, name).isDisabled());
    await restart();
    assert.equal(await buy(page, { Item: "cocoa" }), "Bought for 5.00.");
    await shows(page, "li", "cocoa");
    assert.deepEqual(await salesOn(page), ["2 × cocoa in eu, 5.00", ...before]);
  });

  await t.step("a service that stops is reported in plain words", async () => {
    pace.wordMs = 700;
    await button(page, "Ask").click();
    await advice.getByText(/^Keep (?!.*month)/).waitFor();
    await shop.service.stop({ timeoutMs: 0 });
    await advice.getByText("(The answer was cut off. Ask again.)").waitFor();
    assert.match(await buy(page), /^The shop did not confirm this order/);
  });

  await t.step(
    "the issues of a service with a stricter schema show beside the fields",
    async () => {
      const input = z.object({ region: z.literal("us", "We ship to us only.") });
      const stricter = contract({ "shop.buy": { input, output: null } });
      const handlers = implement(stricter, { "shop.buy": map(() => null) });
      await using _service = serve(shop.nc, handlers, { subject: "shop.buy", onError() {} });
      await shop.nc.flush();
      // An earlier attempt at this order went unconfirmed, so a refusal does not show it unsold.
      await button(page, "Buy").click();
      await shows(page, "#order output", "Look for it in the sales.");
      assert.equal(await page.getByLabel("Region").isEditable(), false);

      assert.equal(await buy(page), "Nothing was bought.");
      assert.deepEqual(await issuesOn(page), { region: "We ship to us only." });
    },
  );

  await t.step("opened before the service has made its stream, it lists sales later", async () => {
    await jsm.streams.delete("SALES");
    await page.clock.install();
    await page.reload();
    await shows(page, "#sales-state", "cannot be loaded");
    await using _service = await startService(shop.nc);
    await shop.nc.flush();
    assert.equal(await buy(page), "Bought for 5.00.");
    await shows(page, "li", "2 × tea");
    await shows(page, "#sales-state", "The latest sales");
  });

  await t.step("a network that goes silent has a notice within 15 s", async () => {
    proxy.stall();
    await page.clock.runFor(15_000);
    await shows(page, "#connection", "The connection is lost");
  });

  await t.step("a server that refuses the page's credentials is not waited for", async () => {
    await using closed = await startServer({ config: `authorization { token: "secret" }` });
    const refused = await browser.newPage();
    await connectTo(refused, closed.wsUrl);
    await refused.goto(shop.url);
    await shows(refused, "#connection", "Cannot connect: Authorization Violation");
  });

  assert.deepEqual(errors, []);
});
