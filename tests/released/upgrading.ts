/** The text of docs/upgrading.md, on one line, so that a note is found however it is wrapped. */

import { ROOT } from "./checkout.ts";

const page = Deno.readTextFileSync(`${ROOT}docs/upgrading.md`);
const oneLine = (text: string) => text.replace(/\s+/g, " ");

export const UPGRADING = oneLine(page);

/** Only the sections whose heading says that something breaks. */
export const BREAKS = oneLine(
  page.split(/^(?=#+ )/m).filter((section) => /^#.*\bbreaks?\b/.test(section)).join(""),
);
