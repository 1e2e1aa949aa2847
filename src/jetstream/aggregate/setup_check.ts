/** The set-ups in which totals would start again from the seed, with no error. */

import type { MutableMsg } from "../../core/mutable_msg.ts";
import { isUnanswered } from "../../internal/nats_fault/nats_fault.ts";
import { warn } from "../../internal/options.ts";
import { runnerOf } from "../../internal/runner_facts.ts";
import { callToCreate } from "../../internal/store/entries.ts";
import type { ClientBucket } from "../../internal/store/leader_read.ts";
import { messageOf, show } from "../../internal/text/show.ts";
import { infoOf } from "../info_of.ts";
import { withoutPartition } from "./state_entry.ts";

/** The client's bucket, and `testStore`, can tell their TTL. Another store need not. */
interface Inspectable extends ClientBucket {
  status?(): Promise<{ ttl?: number }>;
}

/** Makes the check for one step. It reports at the first message, and holds up none. */
export function setupCheck(
  store: Inspectable,
  name: string,
): (msg: MutableMsg, key: string) => void {
  let isChecked = false;

  async function check(msg: MutableMsg, key: string): Promise<void> {
    const { ttl } = await store.status?.() ?? {};
    if (ttl) {
      const error = new Error(
        `aggregate ${
          show(name)
        }: its bucket has a TTL of ${ttl} ms, so a total that rests for that ` +
          `long starts again from the seed; give it another bucket, with none: ${
            callToCreate(`${store.bucket ?? "totals"}_lasting`)
          }`,
      );
      const runner = runnerOf(msg);
      if (runner) runner.report(error, msg);
      else warn(messageOf(error));
    }
    if (key === msg.subject && withoutPartition(key, infoOf(msg)?.consumer ?? "").length > 0) {
      warn(
        `aggregate ${show(name)}: its key ${
          show(key)
        } holds the partition's number, so its total ` +
          "starts again from the seed if the count of partitions changes; leave that token out",
      );
    }
  }

  return (msg, key) => {
    if (isChecked) return;
    isChecked = true;
    // A user who may not ask for the bucket's settings goes without the check.
    check(msg, key).catch((error) => isChecked = !isUnanswered(error));
  };
}
