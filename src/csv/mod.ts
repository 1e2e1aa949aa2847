/**
 * Records from CSV files and payloads. It needs the `papaparse` package.
 *
 * @module
 */

export { csv, type CsvOptions } from "./csv.ts";
