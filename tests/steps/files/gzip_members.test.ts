import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import { gunzip, type GunzipOptions } from "@msgpipe/msgpipe/steps";
import { testMsg } from "@msgpipe/msgpipe/testing";

const stored = (content: Uint8Array | string) => gzipSync(content, { level: 0 });

async function unzip(members: Uint8Array[], options?: GunzipOptions): Promise<Buffer> {
  return Buffer.from((await gunzip(options)(testMsg({ data: Buffer.concat(members) }))).data);
}

Deno.test("gunzip reads every member, empty ones too", async () => {
  const members = ["", "one\n", "", "two\n".repeat(50_000), "three\n", ""];
  assert.equal(`${await unzip(members.map((text) => gzipSync(text)))}`, members.join(""));
});

Deno.test("a member may end just where a slice of the payload does", async () => {
  for (const length of [4095, 4096, 4097]) {
    const text = "x".repeat(length - stored("").length);
    assert.equal(stored(text).length, length);
    assert.equal(`${await unzip([stored(text), gzipSync("end")])}`, `${text}end`);
  }
});

Deno.test("gzip inside a member is not taken for the next member", async () => {
  const twoMembers = Buffer.concat([gzipSync("a"), gzipSync("b")]);
  const archive = Buffer.concat(Array(50).fill([Buffer.alloc(512), gzipSync("file")]).flat());
  for (const inner of [twoMembers, archive]) {
    const got = await unzip([stored(inner), gzipSync("end")]);
    assert.deepEqual(got, Buffer.concat([inner, Buffer.from("end")]));
  }
});

Deno.test("a member that is cut short or damaged, or what is no member, refuses it all", async () => {
  const whole = gzipSync("some text");
  const damaged = Buffer.from(whole);
  damaged[damaged.length - 6] ^= 1;
  for (const bad of [whole.subarray(0, -1), whole.subarray(0, 3), damaged, Buffer.from("text")]) {
    for (const members of [[whole, bad], [bad, whole], [whole, bad, whole]]) {
      await assert.rejects(unzip(members), { code: 400, message: /not valid gzip/ });
    }
  }
});

Deno.test("maxBytes bounds the members together", async () => {
  const members = Array(3).fill(gzipSync("12345"));
  assert.equal((await unzip(members, { maxBytes: 15 })).length, 15);
  for (const maxBytes of [14, 10, 4]) {
    await assert.rejects(unzip(members, { maxBytes }), { code: 413 });
  }
});

Deno.test("a payload may have 10,000 members and no more", async () => {
  const member = gzipSync("x");
  assert.equal((await unzip(Array(10_000).fill(member))).length, 10_000);
  await assert.rejects(unzip(Array(10_001).fill(member)), {
    code: 413,
    message: "the payload has more than 10000 gzip members",
  });
});
