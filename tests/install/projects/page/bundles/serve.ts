import "./steps.ts";
import { serve } from "@msgpipe/msgpipe/run";

Object.assign(globalThis, { serve });
