/** The exit codes. Scripts depend on them. */
export const EXIT = {
  ok: 0,
  failed: 1,
  usage: 2,
  mistakes: 3,
  connection: 4,
  setup: 5,
  missingPackage: 6,
  interrupted: 130,
} as const;

/** An error that ends the command with a code of its own. */
export class Failure extends Error {
  readonly exitCode: number;

  constructor(exitCode: number, message: string) {
    super(message);
    this.exitCode = exitCode;
  }
}

/** The error for arguments that are wrong. */
export function usageError(message: string): Failure {
  return new Failure(EXIT.usage, message);
}
