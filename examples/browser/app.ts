// Connects, runs the pipeline under three observers, and ties them to the page.

import { wsconnect } from "@nats-io/nats-core";
import { metrics, observe, outline, stepper, type Trace, traces } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
import { composer } from "./composer.ts";
import { drawDiagram } from "./diagram.ts";
import { byId, setText } from "./dom.ts";
import { inspector } from "./inspector.ts";
import { messageList } from "./messages.ts";
import { pricing } from "./pricing.ts";

const figures = metrics();
const history = traces({ keep: 40 });
const debug = stepper();
debug.resume();
const pipeline = observe(pricing, debug, history, figures);

/** The message that the user chose or stepped; with none, the page follows the newest. */
let chosen: Trace | undefined;
/** The message that Step last moved on. */
let stepped: Trace | undefined;
const showDiagram = drawDiagram(byId("diagram"), outline(pipeline));
const showTrace = inspector(outline(pipeline), choose);
const showMessages = messageList(choose);

// Until this resolves, the HTML says that the page is waiting for the server.
const nc = await wsconnect({
  servers: await (await fetch("/nats-url")).text(),
  waitOnFirstConnect: true,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 500,
  pingInterval: 5000,
});
const statuses = nc.status();
const runner = serve(nc, pipeline, {
  subject: "orders.>",
  reply: false, // Every open tab listens, so none may answer a request.
  maxPending: 200,
  onError() {}, // Failures show on the page, so the console is spared.
});
// "Connected" is shown once the server has the subscription.
await nc.flush().catch(() => {});
const showComposer = composer(nc);
let connection = "Connected";

function choose(trace: Trace | undefined): void {
  chosen = trace;
  render();
}

function render(): void {
  const { recent } = history;
  const { held, paused } = debug;
  const { messages: [{ counts }], steps } = figures.snapshot();
  const { pending, shed } = runner.stats;

  const isConnected = connection === "Connected";
  setText(byId("connection"), connection);
  byId("connection").className = `badge ${isConnected ? "ok" : "failed"}`;
  for (const [id, count] of Object.entries({ ...counts, pending, shed })) {
    setText(byId(id), `${count}`);
  }

  const where = held.length ? ` before ${held.map(({ name }) => name).join(", ")}` : "";
  const result = stepped && stepped.outcome !== "running"
    ? `#${stepped.id} ${stepped.outcome}. `
    : "";
  const flow = isConnected ? "Running" : "No orders can arrive";
  setText(byId("flow"), paused ? `${result}Paused${where}` : flow);
  // Not `disabled`, which would take the keyboard's focus away from the button just pressed.
  const usable = { pause: !paused, step: held.length > 0, resume: paused, follow: !!chosen };
  for (const [id, yes] of Object.entries(usable)) byId(id).ariaDisabled = `${!yes}`;

  showDiagram(steps, recent, held);
  showMessages(recent, chosen, held);
  showComposer(isConnected);
  const trace = chosen ?? recent.findLast(({ outcome }) => paused || outcome !== "running");
  if (trace) showTrace(trace, trace === chosen, held);
}

const actions = {
  pause: debug.pause,
  step() {
    // One message runs at a time, so the one that is held is the newest.
    if (debug.step()) chosen = stepped = history.recent.at(-1);
  },
  resume() {
    debug.resume();
    if (chosen === stepped) chosen = undefined;
    stepped = undefined;
  },
  follow: () => chosen = undefined,
};
for (const [id, action] of Object.entries(actions)) {
  byId(id).addEventListener("click", () => {
    action();
    setTimeout(render);
  });
}
render();
setInterval(render, 150);

for await (const { type } of statuses) {
  if (type === "disconnect" || type === "staleConnection") connection = "Connection lost, retrying";
  if (type === "reconnect") connection = "Connected";
}
connection = "Connection closed";
