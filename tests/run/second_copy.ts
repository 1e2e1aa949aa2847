// Bundled, this is a second copy of msgpipe in the same program.

export * from "@msgpipe/msgpipe/steps";
