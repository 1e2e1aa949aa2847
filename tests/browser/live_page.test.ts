// What a person sees on the live page and the minimal page, on a laptop and on a phone.

import assert from "node:assert/strict";
import type { Page } from "playwright-core";
// For the compiler only: the page itself runs in the browser.
import type {} from "../../examples/browser/app.ts";
import { startDemo } from "../../examples/browser/serve.ts";
import { until } from "../support/basics.ts";
import { browserTest, connectTo, shows, uncaughtErrors } from "./support.ts";

const order = (more = {}) => JSON.stringify({ id: 1, item: "tea", qty: 2, ...more });

/** Waits until the element can be seen without scrolling, with nothing over it. */
function isInView(page: Page, selector: string): Promise<void> {
  return until(() =>
    page.locator(selector).evaluate((element) => {
      const { left, top, width, height } = element.getBoundingClientRect();
      return element.contains(document.elementFromPoint(left + width / 2, top + height / 2));
    })
  );
}

browserTest("the live page and the minimal page, as a person sees them", async (browser, t) => {
  await using demo = await startDemo({ feedMs: 3_600_000 });
  const publish = (payload: string) => demo.nc.publish("orders.eu.new", payload);
  const minimal = await browser.newPage();
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  const errors = [page, minimal].map(uncaughtErrors);
  const row = (id: number) => page.locator(".message", { hasText: `#${id} ` });
  const verdict = (text: RegExp) => shows(page, "#verdict", text);

  await t.step(
    "opened while the server is down, they say so and start when it is back",
    async () => {
      await demo.nats.halt();
      for (const [one, path] of [[minimal, "minimal.html"], [page, ""]] as const) {
        await connectTo(one, demo.nats.wsUrl);
        await one.goto(demo.url + path);
      }
      for (const one of [minimal, page]) {
        // A second attempt shows that the first has failed.
        await until(() => one.evaluate("attempts > 1"));
        await shows(one, "#connection", "Waiting for the server");
      }
      await shows(page, "#flow", "No orders can arrive");
      await demo.nats.start();
      for (const one of [minimal, page]) await shows(one, "#connection", /^Connected/);
      await until(() => demo.nc.flush().then(() => true, () => false));
      [order({ card: "offline" }), order({ qty: 0 }), order({ test: true })].forEach(publish);
      await shows(minimal, "li", "2 × tea");
      await shows(page, "#dropped", "1");
    },
  );

  await t.step("the step that ended a chosen message is at the top, with its reason", async () => {
    await row(2).click();
    await verdict(/rejected\s+at json\s+400 qty: must be 1 or more/);
    await row(3).click();
    await verdict(/dropped\s+at filter isReal/);
    await row(1).click();
    await verdict(/failed\s+at tap charge\s+the card's bank did not answer/);
    for (const part of ["#outcome", "#where", "#reason"]) await isInView(page, part);
  });

  await t.step("on a phone, choosing a message brings that into view", async () => {
    await page.setViewportSize({ width: 360, height: 640 });
    await row(2).click();
    await verdict(/rejected/);
    await isInView(page, "#reason");
    await page.setViewportSize({ width: 1280, height: 800 });
  });

  await t.step("a row stays under the pointer while messages arrive", async () => {
    await row(1).hover();
    const { x, y } = (await row(1).boundingBox())!;
    // More than the page keeps, so that the row would be removed as well as moved.
    for (let n = 0; n < 45; n++) publish(order({ test: true }));
    await shows(page, "#dropped", "46");
    await shows(page, "#order", "holds still");
    await page.mouse.click(x + 20, y + 20);
    await shows(page, "#inspected", "#1 ");
    await page.mouse.move(0, 0);
    await row(48).waitFor();
  });

  await t.step("so do the steps of the newest message", async () => {
    await page.locator("#follow").click();
    await shows(page, "#inspected", "#48 ");
    await page.locator("#steps summary").first().hover();
    publish(order());
    await shows(page, "#ok", "1");
    assert.match(await page.locator("#inspected").innerText(), /^#48 /);
    await page.mouse.move(0, 0);
    await shows(page, "#inspected", "#49 ");
  });

  await t.step("Step shows the stepped message, from its first step to its result", async () => {
    await row(48).click();
    await page.locator("#pause").click();
    await shows(page, "#flow", "Paused");
    [order(), order()].forEach(publish);
    await shows(page, "#flow", "Paused before json");
    const button = await page.locator("#step").boundingBox();
    const stops = "filter,gather,stock,discount,price,map toBill,route,map addVat,retry,tap";
    for (const stop of stops.split(",")) {
      await page.locator("#step").click();
      await verdict(RegExp(`paused\\s+before ${stop}`));
      await shows(page, "#inspected", "#50 ");
      await isInView(page, "#steps li:last-child summary");
      assert.deepEqual(await page.locator("#step").boundingBox(), button);
    }
    await page.locator("#step").click();
    await shows(page, "#flow", "#50 ok. Paused before json");
    await verdict(/ok\s+with this result\s+.*"cents":600/);
    await shows(page, "#inspected", "#50 ");
    assert.equal(await row(51).locator(".badge").innerText(), "paused");

    await page.locator("#step").click();
    await shows(page, "#inspected", "#51 ");
  });

  await t.step("the totals say what a full queue does, and Resume follows the newest", async () => {
    for (let n = 0; n < 203; n++) publish(order({ test: true }));
    await shows(page, ".totals div", /queued \(max 200\)\s+200$|queued \(max 200\)\s+200\s/);
    await shows(page, ".totals div", /lost \(queue full\)\s+3\b/);
    await page.locator("#resume").click();
    await shows(page, "#inspected", "#251 ");
  });

  await t.step("the live page only listens, and leaves a request to its service", async () => {
    const replies: string[] = [];
    demo.nc.subscribe("replies", { callback: (_, msg) => void replies.push(msg.string()) });
    demo.nc.publish("orders.us.new", order(), { reply: "replies" });
    await shows(page, "#inspected", "#252 ");
    // The page's own message reaches the server after any reply of the page.
    await page.locator("#send").click();
    await shows(page, "#inspected", "#253 ");
    await demo.nc.flush();
    assert.deepEqual(replies, []);
  });

  await t.step("the minimal page shows a lost connection, and goes on after it", async () => {
    await demo.nats.halt();
    await shows(minimal, "#connection", "The connection is lost");
    await demo.nats.start();
    await shows(minimal, "#connection", "Connected.");
    await until(() => (publish(order({ item: "cake" })), minimal.getByText("2 × cake").count()));
  });

  assert.deepEqual(errors.flat(), []);
});
