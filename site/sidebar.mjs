// The sidebar is read from the manual's index, so the two cannot differ.

import { readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { manualPages, pageOf, PAGES, read } from "./pages.mjs";

const INDEX = "docs/README.md";

/** The text and the path of the first link in a list item or a table's row. */
const ENTRY = /^\s*(?:[-|]|\d+\.) [^[\n]*\[([^\]]+)\]\((?![a-z]+:)([^)#]+)\)/gm;

const entry = (text, path) => ({ text: text.replaceAll("`", ""), link: `/${pageOf(path)}` });

/** A group for each `##` section of the index, and one for any pages that the index lacks. */
function manualGroups() {
  const groups = read(INDEX).split(/^## /m).slice(1).map((section) => ({
    text: section.slice(0, section.indexOf("\n")),
    items: [...section.matchAll(ENTRY)].map(([, text, link]) =>
      entry(text, posix.join("docs", link))
    ),
  }));
  const listed = groups.flatMap(({ items }) => items.map(({ link }) => link));
  const others = manualPages()
    .filter((path) => path !== INDEX)
    .map((path) => entry(read(path).match(/^# (.*)/m)[1], path))
    .filter(({ link }) => !listed.includes(link));
  return [...groups, { text: "Other pages", items: others }].filter(({ items }) => items.length);
}

/** The modules that TypeDoc lists on the first page of the reference. */
function referenceGroup() {
  const modules = readFileSync(join(PAGES, "api/index.md"), "utf8").matchAll(ENTRY);
  return {
    text: "API reference",
    items: [...modules].map(([, text, link]) => ({ text, link: `/api/${link}` })),
  };
}

export function sidebar() {
  return [...manualGroups(), referenceGroup()].map((group) => ({ ...group, collapsed: false }));
}
