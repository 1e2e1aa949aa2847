/** A temporary file with this content. Use it with `using`. */
export function scratchFile(content: string | Uint8Array) {
  const path = Deno.makeTempFileSync({ prefix: "msgpipe-interop-" });
  Deno.writeFileSync(
    path,
    typeof content === "string" ? new TextEncoder().encode(content) : content,
  );
  return { path, [Symbol.dispose]: () => Deno.removeSync(path) };
}
