import "./alone.ts";
import { client, contract } from "@msgpipe/msgpipe/contract";

Object.assign(globalThis, { client, contract });
