/** Collects what goes to `console.error`, until it is disposed of. */
export function captureErrors() {
  const seen: unknown[][] = [];
  const { error } = console;
  console.error = (...args) => void seen.push(args);
  return { seen, [Symbol.dispose]: () => void (console.error = error) };
}
