// Connects, runs the pipeline under three observers, and ties them to the page.

import { wsconnect } from "@nats-io/nats-core";
import { metrics, observe, outline, stepper, type Trace, traces } from "@msgpipe/msgpipe/observe";
import { serve } from "@msgpipe/msgpipe/run";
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

/** The message that the user chose; with none, the page follows the newest. */
let chosen: Trace | undefined;
const showDiagram = drawDiagram(byId("diagram"), outline(pipeline));
const showTrace = inspector(byId("steps"), choose);
const showMessages = messageList(byId("messages"), choose);

const nc = await wsconnect({
  servers: await (await fetch("/nats-url")).text(),
  waitOnFirstConnect: true,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 500,
});
// Failures show on the page, so the console is spared.
const runner = serve(nc, pipeline, { subject: "orders.>", maxPending: 200, onError() {} });
await nc.flush().catch(() => {});

function choose(trace: Trace): void {
  chosen = trace;
  render();
}

function render(): void {
  const { recent } = history;
  const { held, paused } = debug;
  const { messages: [{ counts }], steps } = figures.snapshot();
  const { state, pending, shed } = runner.stats;

  const link = state === "running" ? "Connected" : "Connection lost";
  setText(byId("connection"), state === "reconnecting" ? `${link}, retrying` : link);
  byId("connection").className = `badge ${state === "running" ? "ok" : "failed"}`;
  for (const [id, count] of Object.entries({ ...counts, pending, shed })) {
    setText(byId(id), `${count}`);
  }

  const where = held.length ? ` before ${held.map(({ name }) => name).join(", ")}` : "";
  setText(byId("flow"), paused ? `Paused${where}` : "Running");
  // Not `disabled`, which would take the keyboard's focus away from the button just pressed.
  const usable = { pause: !paused, step: held.length > 0, resume: paused, follow: !!chosen };
  for (const [id, yes] of Object.entries(usable)) byId(id).ariaDisabled = `${!yes}`;

  showDiagram(steps, recent, held);
  showMessages(recent, chosen);
  const trace = chosen ?? recent.findLast(({ outcome }) => paused || outcome !== "running");
  if (!trace) return;
  setText(byId("inspected"), `#${trace.id} ${trace.before.subject}`);
  showTrace(trace);
}

function send(subject: string, payload: string): string {
  if (runner.stats.state !== "running") return "Not sent: there is no connection.";
  try {
    nc.publish(subject, payload);
    return "Sent to every open tab.";
  } catch (error) {
    return `Not sent: ${(error as Error).message}`;
  }
}

const actions = {
  pause: debug.pause,
  step: debug.step,
  resume: debug.resume,
  follow: () => chosen = undefined,
};
for (const [id, action] of Object.entries(actions)) {
  byId(id).addEventListener("click", () => {
    action();
    setTimeout(render);
  });
}
byId("send").addEventListener("click", () => {
  const [subject, payload] = ["subject", "payload"].map((id) => byId<HTMLInputElement>(id).value);
  setText(byId("sent"), send(subject, payload));
});
render();
setInterval(render, 150);
