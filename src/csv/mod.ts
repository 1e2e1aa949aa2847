/**
 * Records from CSV files and payloads. It needs the `papaparse` package.
 *
 * @module
 */

// Exports nothing. It has the compiler load the core's entry point, so that a user's declaration
// file can name the core's types even if it imports only this subpath.
export type {} from "../../mod.ts";

export { csv, type CsvOptions } from "./csv.ts";
export type { TextSplitter } from "../steps/files/text_splitter.ts";
