/** What came of checking one value against one schema. */

/** A message about the value, or the failure of another check: of the value, or of what is at `key`. */
type Fault = string | { outcome: Outcome; key?: string | number };

export interface Issue {
  message: string;
  path: string[];
}

/** The most issues that are listed. The rest are only counted. */
const MAX_ISSUES = 1000;

export class Outcome {
  readonly faults: Fault[];
  /** The keys or indexes that some keyword has checked. Kept only if `unevaluated…` may ask. */
  readonly evaluated: Set<string | number> | undefined;

  constructor(messages: string[], evaluated?: Set<string | number>) {
    this.faults = messages;
    this.evaluated = evaluated;
  }

  get valid(): boolean {
    return this.faults.length === 0;
  }

  fail(message: string): void {
    this.faults.push(message);
  }

  /** Takes on the faults of another check, of the same value or of what it has at `key`. */
  addFaults(outcome: Outcome, key?: string | number): void {
    if (!outcome.valid) this.faults.push(key === undefined ? { outcome } : { outcome, key });
  }

  /** Takes on all of another check of the same value. */
  include(outcome: Outcome): void {
    this.addFaults(outcome);
    outcome.evaluated?.forEach((key) => this.evaluated?.add(key));
  }

  /** Takes on the check of what the value has at `key`. */
  includeAt(key: string | number, outcome: Outcome): void {
    this.addFaults(outcome, key);
    this.evaluated?.add(key);
  }

  /** The first issues, and the count of all. A check that several branches share counts once. */
  issues(): { issues: Issue[]; count: number } {
    const issues: Issue[] = [];
    const seen = new Set<Outcome>();
    const path: string[] = [];
    let count = 0;
    function visit({ faults }: Outcome): void {
      for (const fault of faults) {
        if (typeof fault === "string") {
          if (++count <= MAX_ISSUES) issues.push({ message: fault, path: [...path] });
        } else if (!seen.has(fault.outcome)) {
          seen.add(fault.outcome);
          if (fault.key !== undefined) path.push(`${fault.key}`);
          visit(fault.outcome);
          if (fault.key !== undefined) path.pop();
        }
      }
    }
    visit(this);
    return { issues, count };
  }
}
