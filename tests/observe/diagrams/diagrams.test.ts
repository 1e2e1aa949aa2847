import assert from "node:assert/strict";
import { Graphviz } from "@hpcc-js/wasm-graphviz";
import { Pipeline } from "@msgpipe/msgpipe";
import { metrics, observe, toDot, toMermaid } from "@msgpipe/msgpipe/observe";
import { awkward, awkwardRoute, NAMES, PATTERN, shapes } from "../awkward.ts";

// Real Mermaid needs a browser: see tests/browser/mermaid.test.ts.

interface Drawn {
  _ldraw_?: { text?: string }[];
  nodes?: number[];
  tail: number;
  head: number;
  style?: string;
}

const graphviz = await Graphviz.load();

/** What Graphviz drew, by the text that it shows. */
function layOut(dot: string) {
  const { objects, edges }: Record<string, Drawn[]> = JSON.parse(graphviz.layout(dot, "json"));
  const textOf = (drawn: Drawn) => (drawn._ldraw_ ?? []).map(({ text }) => text ?? "").join("");
  const at = (index: number) => textOf(objects[index]);
  return {
    frames: objects.flatMap((one) => one.nodes ? [`${textOf(one)} { ${one.nodes.map(at)} }`] : []),
    arrows: edges.map((edge) =>
      `${at(edge.tail)} -${edge.style ?? textOf(edge)}-> ${at(edge.head)}`
    ).sort(),
  };
}

/** The texts in the picture. The SVG is read, because the JSON leaves out some with backslashes. */
function textsIn(dot: string): string[] {
  const entities: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: `"` };
  return [...graphviz.layout(dot, "svg").matchAll(/<text[^>]*>(.*?)<\/text>/g)].map(([, text]) =>
    text.replace(/&(#?)(\w+);/g, (_, hash, id) => hash ? String.fromCodePoint(+id) : entities[id])
  );
}

Deno.test("Graphviz draws routes, wrappers and the needs of tasks", () => {
  const { frames, arrows } = layOut(toDot(shapes));
  assert.deepEqual(frames, [
    "retry: 3 attempts { price,save }",
    "timeout: 500 ms { price,save }",
    "retry: 3 attempts { no steps }",
  ]);
  assert.deepEqual(
    arrows,
    [
      "in --> json",
      "json --> route",
      "route -orders.:region.*-> price",
      "price --> save",
      "route ->-> when",
      "when -then-> audit",
      "when -otherwise-> gather",
      "save --> gather",
      "audit --> gather",
      "gather --> user",
      "gather --> stock",
      "user -dashed-> total",
      "stock -dashed-> total",
      "total --> all done",
      "all done --> broadcast",
      "broadcast --> mail",
      "mail --> all done",
      "broadcast --> all done",
      "all done --> no steps",
      "no steps --> out",
    ].sort(),
  );
});

Deno.test("Graphviz shows any name and pattern as it is", () => {
  for (const [name, shown] of NAMES) {
    const expected = [
      "in",
      shown,
      `recover: ${shown}`,
      "inner",
      "gather",
      shown,
      "all done",
      "out",
    ];
    assert.deepEqual(textsIn(toDot(awkward(name))).sort(), expected.sort());
  }
  assert.ok(textsIn(toDot(awkwardRoute)).includes(PATTERN));
});

Deno.test("an observed pipeline is drawn as the plain one, and an empty one is an arrow", () => {
  for (const draw of [toDot, toMermaid]) {
    assert.equal(draw(observe(shapes, metrics())), draw(shapes));
  }
  assert.deepEqual(layOut(toDot(new Pipeline())).arrows, ["in --> out"]);
  assert.throws(() => toMermaid(undefined as never), /the pipeline must be a function/);
});
