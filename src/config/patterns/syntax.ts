/** Parses a regular expression that JavaScript has already accepted. */

/** A part of a pattern. */
export type Term =
  /** Matches one character: a literal, an escape, a class or `.`. */
  | { kind: "character"; source: string }
  /** `^`, `$`, `\b` or `\B`. */
  | { kind: "assertion"; source: string }
  /** A backreference, or an old form of escape that is written like one. */
  | { kind: "reference"; source: string }
  | Group
  | Repeat;

export interface Group {
  kind: "group";
  /** How it begins, such as `(`, `(?:` or `(?=`. The whole pattern is a `(?:` group. */
  opening: string;
  alternatives: Term[][];
}

export interface Repeat {
  kind: "repeat";
  body: Term;
  min: number;
  max: number;
  lazy: boolean;
}

const CLASS = String.raw`\[(?:\\.|[^\]\\])*\]`;
const OPENING = String.raw`\((?:\?(?:<?[=!]|<[^>]*>|[^:]*:))?`;
const QUANTIFIER = String.raw`(?:[*+?]|\{\d+(?:,\d*)?\})\??`;
const ESCAPE = String.raw`\\(?:u[\da-fA-F]{4}|x[\da-fA-F]{2}|c[A-Za-z]|0[0-7]{0,2}|[1-9]\d*|.)`;
/** With the flag `u`, these are one character too. */
const UNICODE_ESCAPE = String.raw`\\[pPu]\{[^}]*\}|\\u[dD][89abAB]..\\u[dD][c-fC-F]..`;

export function parsePattern({ source, unicode }: RegExp): Group {
  const forms = [CLASS, OPENING, QUANTIFIER, ...unicode ? [UNICODE_ESCAPE] : [], ESCAPE, "."];
  const isQuantifier = new RegExp(`^${QUANTIFIER}$`);

  const open: Group[] = [{ kind: "group", opening: "(?:", alternatives: [[]] }];
  for (const [text] of source.matchAll(new RegExp(forms.join("|"), unicode ? "gsu" : "gs"))) {
    const { alternatives } = open.at(-1)!;
    const terms = alternatives.at(-1)!;
    if (text === "|") alternatives.push([]);
    else if (text === ")") open.pop();
    else if (text[0] === "(") {
      open.push({ kind: "group", opening: text, alternatives: [[]] });
      terms.push(open.at(-1)!);
    } else if (isQuantifier.test(text)) terms.push(repeatOf(terms.pop()!, text));
    else if (/^(?:[$^]|\\[bB])$/.test(text)) terms.push({ kind: "assertion", source: text });
    else if (/^\\(?:[1-9]|[ck]$)/.test(text)) terms.push({ kind: "reference", source: text });
    else terms.push({ kind: "character", source: text });
  }
  return open[0];
}

function repeatOf(body: Term, quantifier: string): Repeat {
  const lazy = quantifier.length > 1 && quantifier.endsWith("?");
  const counts = { "*": "0,", "+": "1,", "?": "0,1" }[quantifier[0]] ??
    quantifier.slice(1, quantifier.indexOf("}"));
  const [min, max = min] = counts.split(",");
  return { kind: "repeat", body, min: Number(min), max: max ? Number(max) : Infinity, lazy };
}

/** The term, and all the terms inside it. */
export function termsOf(term: Term): Term[] {
  if (term.kind === "repeat") return [term, ...termsOf(term.body)];
  return term.kind === "group" ? [term, ...term.alternatives.flat().flatMap(termsOf)] : [term];
}

export function isCapturing({ opening }: Group): boolean {
  return opening === "(" || opening.endsWith(">");
}

export function isLookaround({ opening }: Group): boolean {
  return /[=!]$/.test(opening);
}
