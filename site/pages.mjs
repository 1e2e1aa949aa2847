// Copies the repository's Markdown files to where VitePress reads them, and makes their links work
// there. A source file that a page links to becomes a page too, so the site needs no address for
// the repository.

import { cpSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join, posix } from "node:path";
import { fileURLToPath } from "node:url";

export const SITE = dirname(fileURLToPath(import.meta.url));
export const ROOT = dirname(SITE);
export const PAGES = join(SITE, ".cache/pages");

/** The text of a file. Here, every path is relative to the repository's root. */
export const read = (path) => readFileSync(join(ROOT, path), "utf8");

/** The paths of the manual's pages. */
export function manualPages() {
  const files = readdirSync(join(ROOT, "docs"), { recursive: true });
  return files.filter((file) => file.endsWith(".md")).map((file) => `docs/${file}`).sort();
}

/** The page that shows a file or a folder. */
export function pageOf(path) {
  if (isFolder(path)) return `${path}/index.md`;
  if (path.endsWith(".md")) return path.replace(/README\.md$/, "index.md");
  return `${posix.dirname(path)}/${posix.basename(path).replaceAll(".", "_")}.md`;
}

const stat = (path) => statSync(join(ROOT, path), { throwIfNoEntry: false });
const isFolder = (path) => stat(path)?.isDirectory();

function markdownOf(path) {
  if (isFolder(path)) {
    if (stat(`${path}/README.md`)) return read(`${path}/README.md`);
    const files = readdirSync(join(ROOT, path)).map((name) => `- [\`${name}\`](${name})`);
    return `# \`${path}\`\n\n${files.join("\n")}\n`;
  }
  if (path.endsWith(".md")) return read(path);
  const language = /\.([jt]sx?|json|ya?ml|html|css)$/.exec(path)?.[1] ?? "text";
  const fence = "`".repeat(8); // Longer than any that the file has.
  return `---\nsearch: false\n---\n\n# \`${path}\`\n\n${fence}${language}\n${read(path)}${fence}\n`;
}

/** Code, which is passed over, or else the path of a relative link. */
const CODE_OR_LINK = /(`+)[^]*?\1|\]\((?![a-z]+:|#)([^)#\s]+)/g;

/** Copies the README, the manual, and all that their links reach. Throws on a dead link. */
export function copyPages() {
  const reached = new Set(["README.md", ...manualPages()]);
  for (const path of reached) {
    const page = pageOf(path);
    const folder = posix.dirname(page);
    const text = markdownOf(path).replace(CODE_OR_LINK, (match, isCode, link) => {
      if (isCode) return match;
      const target = posix.join(folder, link).replace(/\/$/, "");
      if (!stat(target)) throw new Error(`${path} has a dead link: ${link}`);
      if (/\.(png|svg)$/.test(target)) {
        cpSync(join(ROOT, target), join(PAGES, target));
        return `](./${link}`;
      }
      reached.add(target);
      return `](./${posix.relative(folder, pageOf(target))}`;
    });
    mkdirSync(join(PAGES, folder), { recursive: true });
    writeFileSync(join(PAGES, page), text);
  }
}
