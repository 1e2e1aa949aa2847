import { type LoadOptions, loadPipeline } from "@msgpipe/msgpipe/config";
import { message } from "../../support/basics.ts";

/** Two ids that `JSON.parse` rounds to one number. */
export const ID = "738529527931269425";
export const NEXT = "738529527931269426";

/** The message after the steps, which are YAML as it stands between `[` and `]`. */
export async function after(steps: string, payload: string | Uint8Array, options?: LoadOptions) {
  const pipeline = await loadPipeline(`steps: [${steps}]`, options);
  return await pipeline.transform(message(payload));
}

/** The payload after `json` and the steps, or "dropped", or the code and text of the refusal. */
export function outcome(
  steps: string,
  payload: string | Uint8Array,
  options?: LoadOptions,
): Promise<string> {
  return after(`json, ${steps}`, payload, options).then((msg) => msg.string()).catch((error) => {
    if (error.name === "Dropped") return "dropped";
    if (error.name === "Rejected") return `${error.code} ${error.message}`;
    throw error;
  });
}
