import "./alone.ts";
import { Pipeline } from "@msgpipe/msgpipe";
import { json, map } from "@msgpipe/msgpipe/steps";

Object.assign(globalThis, { Pipeline, json, map });
