export * from "../setup_error.ts";
