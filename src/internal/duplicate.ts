import { Dropped } from "../core/errors.ts";

/** What `dedupe` throws. A requester is told so, because its work was done and its reply is gone. */
export class Duplicate extends Dropped {}
