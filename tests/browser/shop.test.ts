import assert from "node:assert/strict";
import { jetstream } from "@nats-io/jetstream";
import type { Page } from "playwright-core";
// For the compiler only: the page itself runs in the browser.
import type {} from "../../examples/shop/page.ts";
import { startShop } from "../../examples/shop/serve.ts";
import { pace } from "../../examples/shop/service.ts";
import { until } from "../support/basics.ts";
import { browserTest } from "./support.ts";

async function buy(page: Page, Item: string, Quantity: string, Region = "eu"): Promise<string> {
  for (const [label, text] of Object.entries({ Item, Quantity, Region })) {
    // In Firefox, Playwright's `fill` adds to what a number field holds, so type over it instead.
    const field = page.getByLabel(label);
    await field.press("ControlOrMeta+a");
    await page.keyboard.type(text);
    assert.equal(await field.inputValue(), text);
  }
  await page.getByRole("button", { name: "Buy" }).click();
  return await page.locator("form:not(#advice) output", { hasText: /^(?:Bought|Error)/ })
    .innerText();
}

browserTest(
  "a page calls a typed service, shows its errors, reads a streamed answer and follows a stream",
  async (browser) => {
    await using shop = await startShop();
    const problems: Error[] = [];
    async function open(): Promise<Page> {
      const page = await browser.newPage();
      page.on("pageerror", (error) => problems.push(error));
      await page.goto(shop.url);
      await page.getByText("New sales appear").waitFor();
      return page;
    }
    const salesOn = (page: Page) => page.locator("li").allInnerTexts();

    const first = await open();
    assert.equal(await buy(first, "<b>tea</b>", "2"), "Bought for 5.00");
    assert.match(await buy(first, "tea", "0"), /^Error 400: qty: /);
    assert.equal(await buy(first, "tea", "11"), "Error 409: only 10 of tea are in stock");
    assert.match(
      await buy(first, "tea", "1", "eu.x"),
      /^Error 400: param region must be one token/,
    );

    const second = await open();
    const history = "2 × <b>tea</b> in eu, 5.00";
    assert.deepEqual(await salesOn(second), [history]);

    const advice = first.locator("#advice output");
    const press = (name: string) => first.getByRole("button", { name }).click();
    pace.wordMs = 700;
    await press("Ask");
    await advice.getByText("Keep tea").waitFor();
    await press("Stop");
    await until(() => shop.service.stats.dropped === 1 && shop.service.stats.inFlight === 0);
    assert.match(await advice.innerText(), /^Keep tea (?!.*month).*\(stopped\)$/);
    pace.wordMs = 1;
    await press("Ask");
    await advice.getByText("within a month.").waitFor();
    assert.match(await advice.innerText(), /^Keep tea in a cool, (?!.*Keep)/);
    pace.wordMs = 700;
    await press("Ask");
    await advice.getByText(/^Keep (?!.*month)/).waitFor();

    await shop.service.stop({ timeoutMs: 0 });
    await advice.getByText("Error 503: the service is stopping").waitFor();
    assert.match(await buy(first, "tea", "1"), /^Error 503: /);

    await shop.nats.halt();
    await shop.nats.start();
    const sale = JSON.stringify({ item: "cake", qty: 1, region: "jp", cents: 250 });
    await until(() => jetstream(shop.nc).publish("sales", sale, { msgID: "1" }).catch(() => false));
    for (const page of [first, second]) {
      await page.getByText("cake").waitFor();
      assert.deepEqual(await salesOn(page), ["1 × cake in jp, 2.50", history]);
    }
    // Firefox reports it as an error of the page if a reconnect comes while the server is down.
    const refused = `establish a connection to the server at ${shop.nats.wsUrl}`;
    assert.deepEqual(problems.filter((error) => !`${error}`.includes(refused)), []);
  },
);
