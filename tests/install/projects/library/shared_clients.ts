// A service's contract and its clients, in a file that imports only that subpath.

import { z } from "zod";
import { client, type Contract, contract } from "@msgpipe/msgpipe/contract";

type Connection = Parameters<typeof client>[0];

export const shop = contract({
  "price.:item": { input: z.number(), output: z.number() },
  "sold": { input: z.string() },
});
export const news = contract({ "news": { yields: z.string() } });

export const shopClient = (nc: Connection) => client(nc, shop);
export const newsClient = (nc: Connection) => client(nc, news);
export const anyClient = <Of extends Contract>(nc: Connection, of: Of) => client(nc, of);
export const priceOf = (nc: Connection) =>
  shopClient(nc).call("price.:item", 1, { params: { item: "tea" } });
