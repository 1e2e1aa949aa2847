// A page that connects with nats.ws, and does not use msgpipe.

import { connect } from "nats.ws";

Object.assign(globalThis, { connect });
