#!/usr/bin/env node
/**
 * The `msgpipe` command: runs and checks pipeline files, and handles dead letters. Importing this
 * module runs it, on the process's arguments.
 *
 * @module
 */

import process from "node:process";
import { dispatch } from "./dispatch.ts";
import { explain } from "./shared/explain.ts";
import { EXIT } from "./shared/failure.ts";
import { flushOutput, log } from "./shared/terminal.ts";

const code = await dispatch(process.argv.slice(2)).catch((error) => {
  const { lines, exitCode } = explain(error);
  lines.forEach(log);
  return exitCode;
});
const isWritten = await flushOutput();
// A step that was given up on may still hold a timer or a socket.
process.exit(isWritten ? code : EXIT.failed);
