/** What came of checking one value against one schema. */

/** One thing that is wrong with a value. */
export interface Problem {
  message: string;
  /** The field that the value lacks, if that is the problem. */
  missing?: string;
}

/** A problem, or the failure of another check: of the value, or of what is at `key`. */
type Fault = Problem | { verdict: Verdict; key?: string | number };

/** A problem, and the keys and indexes that lead to the value which has it. */
export interface Issue extends Problem {
  path: (string | number)[];
}

/** The most issues that are listed. The rest are only counted. */
const MAX_ISSUES = 1000;

export class Verdict {
  readonly faults: Fault[];
  /** The keys or indexes that some keyword has checked. Kept only if `unevaluated…` may ask. */
  readonly evaluated: Set<string | number> | undefined;

  constructor(problems: Problem[], evaluated?: Set<string | number>) {
    this.faults = problems;
    this.evaluated = evaluated;
  }

  get valid(): boolean {
    return this.faults.length === 0;
  }

  fail(message: string, missing?: string): void {
    this.faults.push({ message, missing });
  }

  /** Takes on the faults of another check, of the same value or of what it has at `key`. */
  addFaults(verdict: Verdict, key?: string | number): void {
    if (!verdict.valid) this.faults.push(key === undefined ? { verdict } : { verdict, key });
  }

  /** Takes on all of another check of the same value. */
  include(verdict: Verdict): void {
    this.addFaults(verdict);
    verdict.evaluated?.forEach((key) => this.evaluated?.add(key));
  }

  /** Takes on the check of what the value has at `key`. */
  includeAt(key: string | number, verdict: Verdict): void {
    this.addFaults(verdict, key);
    this.evaluated?.add(key);
  }

  /** The first issues, and the count of all. A check that several branches share counts once. */
  issues(): { issues: Issue[]; count: number } {
    const issues: Issue[] = [];
    const seen = new Set<Verdict>();
    const path: Issue["path"] = [];
    let count = 0;
    function visit({ faults }: Verdict): void {
      for (const fault of faults) {
        if ("message" in fault) {
          if (++count <= MAX_ISSUES) issues.push({ ...fault, path: [...path] });
        } else if (!seen.has(fault.verdict)) {
          seen.add(fault.verdict);
          if (fault.key !== undefined) path.push(fault.key);
          visit(fault.verdict);
          if (fault.key !== undefined) path.pop();
        }
      }
    }
    visit(this);
    return { issues, count };
  }
}
