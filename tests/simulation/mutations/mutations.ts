/** Deliberate faults in the worker. The simulator must notice each within the seeds that CI runs. */

/** Text that stands exactly once in the worker's source, and what replaces it. `$&` is that text. */
export type Mutation = readonly [from: string | RegExp, to: string];

export const MUTATIONS: Record<string, Mutation> = {
  // Attempts
  "one attempt too few": ["failures >= given.limit", "failures >= given.limit - 1"],
  "one attempt too few, by the server's count": [
    "attemptOf(attempts) >= given.limit",
    "$& - 1",
  ],
  "one attempt too many": ["attemptOf(attempts) >= given.limit", "$& + 1"],
  "a rejected message is retried": ["isFinal = error instanceof Rejected ||", "isFinal ="],
  "a failure that isDown claims spends an attempt": [
    "if (natsIsUnreachable || isDown)",
    `if (isDown) return "message"; $&`,
  ],
  "NATS being unreachable spends an attempt": ["if (natsIsUnreachable || isDown)", "if (isDown)"],
  "a suspected poison message does not run in isolation": [
    /!\(job\.(?:alone|isolation) && this\.#stats\.inFlight > 0\)/,
    "true",
  ],
  "a message is terminated although its dead letter was not stored": [
    /await this\.#deadLetters\.write\(.*\)/,
    "$&.catch(() => {})",
  ],
  "maxWorkMs is not enforced": ["this.#giveUpOverdue();", ""],

  // Waits
  "the backoff is dropped": ["this.#settings.backoff(attempt)", "0"],
  "the backoff does not grow": ["this.#settings.backoff(attempt)", "this.#settings.backoff(1)"],
  "a postponed message runs again at once": ["runAgain(job, error.ms)", "runAgain(job, 0)"],
  "probes never rest": ["this.#options.backoff(++down.rests)", "1"],
  "the end of an outage wakes nothing": ["if (jobs.length > 0) this.#scheduler.wake(jobs);", ""],

  // Stops
  "a stop naks nothing": [/delivery\.nakUncounted\(Math\.min\(.*\)/, "delivery.release()"],
  "a stop acks what it did not run": [
    /delivery\.nakUncounted\(Math\.min\(.*\)/,
    "(delivery.msg.ack(), delivery.release())",
  ],
  "a stop forgets the rest of a wait": [
    /delivery\.nakUncounted\(Math\.min\(.*\)/,
    "delivery.nakUncounted()",
  ],
  "a handover does not wait for running jobs": [/await this\.#until\(\s*"releasing",[^;]*;/, ""],
  "a handover does not wait for acks": [/await this\.#await\w+\("releasing"\);/, ""],

  // Order
  "an owner outlives its lease": ["return sentAt + leaseMs * USABLE_SHARE", "$& * 4"],
  "a member is removed after half of its lease": ["askedAt - since >= leaseMs", "$& / 2"],
  "no recovery after a gap in the deliveries": [
    /(this\.#recovery\.saw\(.*\)) \|\| this\.recover\(\)/,
    "$1",
  ],
  "a recovery runs messages in the order of their arrival": [
    /(held\.values\(\))\.sort\(\(a, b\) => a\.msg\.seq - b\.msg\.seq\)/,
    "$1",
  ],
  "a key's acks are sent in any order": [
    /(?<= add\(delivery: Delivery\): void \{\s*)const \{ key \} = delivery;/,
    "const key = delivery.key = undefined;",
  ],
  "an ack that gets no reply is not sent again": ["ack.at <= dueAt", "false"],
  "a retry goes behind its key's later messages": ["#backlog.addAgain(next)", "#backlog.add(next)"],

  // Pulls and slots
  "no in-progress acks are sent": [/^\s*extend\(delivery\);/m, ""],
  "a pull that gets no answer is never replaced": ["this.#listener.overdue(sent)", "{}"],
  "a dropped message is not acked": [
    /dropped: \(job\) => .*"ack"\)/,
    "dropped: (job) => void job.delivery.release()",
  ],
  "one more than concurrency runs": ["this.#stats.inFlight < this.concurrency", "$& + 1"],
  "a paused worker starts messages": ["return !this.paused && ", "return "],
};
