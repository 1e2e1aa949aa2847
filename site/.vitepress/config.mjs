import process from "node:process";
import { slug } from "github-slugger";
import { defineConfig } from "vitepress";
import { PAGES, read } from "../pages.mjs";
import { sidebar } from "../sidebar.mjs";

/** Makes VitePress show the pages as GitHub does, and adds file names and diagrams. */
function plainMarkdown(md) {
  const { rules } = md.renderer;
  const { escapeHtml } = md.utils;

  // Vue would evaluate `{{path}}`, which pipeline files use for templates.
  rules.code_inline = (tokens, at) => `<code v-pre>${escapeHtml(tokens[at].content)}</code>`;

  const highlighted = rules.fence;
  rules.fence = (tokens, at, ...rest) => {
    const { info, content } = tokens[at];
    const [language, title] = info.split(" ");
    if (language === "mermaid") return `<Diagram source="${escapeHtml(content)}" />`;
    const caption = title ? `<div class="code-title">${escapeHtml(title)}</div>` : "";
    return caption + highlighted(tokens, at, ...rest);
  };
}

export default defineConfig({
  title: "msgpipe",
  description: JSON.parse(read("package.json")).description,
  // The path below which the site is served, such as "/msgpipe/".
  base: process.env.SITE_BASE || "/",
  srcDir: PAGES,
  outDir: "dist",
  cacheDir: ".cache/vite",
  head: [["link", { rel: "icon", href: "data:," }]],
  metaChunk: true,
  markdown: { anchor: { slugify: slug }, attrs: { disable: true }, config: plainMarkdown },
  // The large chunk is the search index, which is loaded only for a search.
  vite: { build: { chunkSizeWarningLimit: 4000 } },
  themeConfig: {
    nav: [
      { text: "Manual", link: "/docs/", activeMatch: "^/docs/" },
      { text: "API reference", link: "/api/", activeMatch: "^/api/" },
    ],
    sidebar: sidebar(),
    outline: [2, 3],
    search: {
      provider: "local",
      options: {
        detailedView: true,
        miniSearch: {
          searchOptions: {
            combineWith: "AND",
            // The manual's sections come before the reference's many short ones.
            boostDocument: (id) => id.includes("/api/") ? 0.5 : 1,
          },
        },
      },
    },
  },
});
