/** What a contract's client and its service say to each other, beside the payloads. */

/**
 * On a reply that its schema would refuse or change if it ran again. It holds a JSON list that says
 * which of the payload's strings, counted from 0, are dates; or `null` if JSON has lost more.
 */
export const TRANSFORMED_HEADER = "Msgpipe-Transformed";

/** On a reply whose payload could be taken for a stream's publish ack, which has no headers. */
export const ANSWER_HEADER = "Msgpipe-Answer";

/** On a request for a streamed reply: the caller will say how far it has read when it is asked. */
export const FLOW_CONTROL_HEADER = "Msgpipe-Flow-Control";

/**
 * On a message that asks, by its reply subject, how far the caller has read. It is a chunk, or an
 * empty message with the next chunk's number.
 */
export const PING_HEADER = "Msgpipe-Ping";

/**
 * On a message that holds several chunks, a line each, and has the first one's number. Only a caller
 * with flow control gets such messages.
 */
export const LINES_HEADER = "Msgpipe-Lines";

export const LINE_FEED = 10;

/** What a caller says, in place of how far it has read, when it wants no more. */
export const STOP = "stop";

/** The most chunks that a service sends ahead of its reader. */
export const WINDOW_CHUNKS = 1024;
