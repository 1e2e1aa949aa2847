// The relay on nats.go: stream in, edit the JSON, confirmed write, ack.
// It takes a server's URL. For each number that it reads, it relays that many messages, and prints
// the nanoseconds that passed from the first, and those of processor time.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const inFlight = 256

type line struct {
	SKU   string `json:"sku"`
	Qty   int    `json:"qty"`
	Cents int    `json:"cents"`
}

type order struct {
	ID    string `json:"id"`
	Lines []line `json:"lines"`
	Total int    `json:"total"`
}

// A message whose output is on its way.
type sent struct {
	input  jetstream.Msg
	output jetstream.PubAckFuture
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func price(payload []byte) []byte {
	var o order
	check(json.Unmarshal(payload, &o))
	for _, l := range o.Lines {
		o.Total += l.Qty * l.Cents
	}
	return must(json.Marshal(&o))
}

func main() {
	// The live heap is tiny, so by default the collector would run all the time.
	debug.SetGCPercent(800)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		relay(os.Args[1], must(strconv.Atoi(input.Text())))
	}
}

func processorNanos() int64 {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return usage.Utime.Nano() + usage.Stime.Nano()
}

func relay(url string, count int) {
	nc := must(nats.Connect(url))
	defer nc.Close()
	js := must(jetstream.New(nc))

	var start time.Time
	var processorStart int64
	consumer := must(js.Consumer(context.Background(), "IN", "c"))
	// The channel bounds what is in flight: one more is held at each of its ends.
	unconfirmed := make(chan sent, inFlight-2)
	consuming := must(consumer.Consume(func(msg jetstream.Msg) {
		if start.IsZero() {
			start, processorStart = time.Now(), processorNanos()
		}
		id := "IN." + strconv.FormatUint(must(msg.Metadata()).Sequence.Stream, 10)
		unconfirmed <- sent{msg, must(js.PublishAsync("out", price(msg.Data()), jetstream.WithMsgID(id)))}
	}, jetstream.PullMaxMessages(1000)))
	defer consuming.Stop()

	for ; count > 0; count-- {
		next := <-unconfirmed
		select {
		case <-next.output.Ok():
			check(next.input.Ack())
		case err := <-next.output.Err():
			log.Fatal(err)
		}
	}
	check(nc.Flush())
	fmt.Println(time.Since(start).Nanoseconds(), processorNanos()-processorStart)
}
