/** Builds `peers/relay.go`, with Go and nats.go from Debian's forky suite. */

import { output } from "../scripts/commands.ts";
import { unpack } from "../scripts/nats_binary.ts";
import { here } from "./runtimes.ts";

const GO = "1.27";
const PACKAGES = [
  `golang-${GO}-go`,
  `golang-${GO}-src`,
  "golang-github-nats-io-go-nats-dev",
  "golang-github-nats-io-nkeys-dev",
  "golang-github-nats-io-nuid-dev",
  "golang-github-klauspost-compress-dev",
  "golang-golang-x-crypto-dev",
  "golang-golang-x-sys-dev",
];

/** The path of the program. If it cannot be built here, this says so and gives "". */
export async function buildGoRelay(): Promise<string> {
  let root: string;
  try {
    root = await unpack(PACKAGES[0], "forky", PACKAGES.slice(1));
  } catch (error) {
    const [cause] = (error as Error).message.split("\n");
    console.log(`The Go relay is skipped: apt could not give Go ${GO} and nats.go (${cause})`);
    return "";
  }
  const program = here("../.cache/go_relay");
  const env = {
    GOROOT: `${root}/usr/lib/go-${GO}`,
    GOPATH: `${root}/usr/share/gocode`,
    GOCACHE: here("../.cache/go-build"),
    GO111MODULE: "off",
    CGO_ENABLED: "0",
  };
  await output(`${env.GOROOT}/bin/go`, ["build", "-o", program, here("peers/relay.go")], { env });
  return program;
}
