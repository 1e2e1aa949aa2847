<!-- A Mermaid diagram. It shows its source until it is drawn, and if it cannot be drawn. -->
<script setup>
import { useData, withBase } from "vitepress";
import { onMounted, ref, useId, watch } from "vue";

const { source } = defineProps({ source: String });
const { isDark } = useData();
const id = useId();
const svg = ref("");

async function draw() {
  const url = withBase("/mermaid/mermaid.esm.min.mjs");
  const { default: mermaid } = await import(/* @vite-ignore */ url);
  const theme = isDark.value ? "dark" : "neutral";
  mermaid.initialize({ startOnLoad: false, suppressErrorRendering: true, theme });
  svg.value = (await mermaid.render(`diagram-${id}-${theme}`, source)).svg;
}
onMounted(draw);
watch(isDark, draw);
</script>

<template>
  <div v-if="svg" class="diagram" v-html="svg" />
  <pre v-else class="diagram">{{ source }}</pre>
</template>
