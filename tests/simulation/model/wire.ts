/** What goes over the wire. It is ASCII, and is kept as text. */

export interface Packet {
  subject: string;
  reply?: string;
  /** The whole header block, from `NATS/1.0` to the empty line. */
  header?: string;
  data: string;
}

/** A header's value, or `""`. */
export function headerOf({ header = "" }: Pick<Packet, "header">, name: string): string {
  const at = header.indexOf(`\r\n${name}:`);
  return at < 0 ? "" : header.slice(at + name.length + 3, header.indexOf("\r\n", at + 2)).trim();
}

/** A message that is only a status, such as `408 Request Timeout`. */
export function status(subject: string, text: string, fields: Record<string, number> = {}): Packet {
  const lines = Object.entries(fields).map(([name, value]) => `${name}: ${value}\r\n`);
  return { subject, header: `NATS/1.0 ${text}\r\n${lines.join("")}\r\n`, data: "" };
}

/** Whether a subject matches a pattern, which may hold `*` and `>`. */
export function matches(pattern: string, subject: string): boolean {
  if (pattern === subject) return true;
  const last = pattern.length - 1;
  for (let at = 0, within = 0; at <= last; at++) {
    if (within === subject.length) return false;
    if (pattern[at] === ">") return true;
    if (pattern[at] === "*") {
      const dotAt = subject.indexOf(".", within);
      within = dotAt < 0 ? subject.length : dotAt;
    } else if (pattern.charCodeAt(at) !== subject.charCodeAt(within++)) return false;
    if (at === last) return within === subject.length;
  }
  return false;
}

/** An error of the JetStream API. */
export class ApiError {
  constructor(readonly code: number, readonly err_code: number, readonly description: string) {}
}
