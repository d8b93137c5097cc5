// Bench times hits by the Go client, by go-redis, and by plain stubs, and prints the samples as JSON.
// The keys key:0 to key:999 must hold the same 1 KiB of bytes in the namespace and in Redis.
//
// Usage: bench RUN_DIR NAMESPACE REDIS_URL
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"warmside"
	pb "warmside/gen/warmside/v1"
)

const (
	keyCount   = 1000
	valueBytes = 1024
	rounds     = 9
	rateTime   = 300 * time.Millisecond
)

var ctx = context.Background()

// A way is one kind of read. It may use the buffer, which is the result of the goroutine's previous read.
type way struct {
	name string
	read func(buffer []byte, key string) ([]byte, error)
}

type sample struct {
	key   string
	value []byte
}

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: bench RUN_DIR NAMESPACE REDIS_URL")
	}
	folder, namespace := must(filepath.Abs(os.Args[1])), os.Args[2]
	cache := must(warmside.New(warmside.Options{Address: folder, Namespace: namespace}))
	defer cache.Close()
	store := redis.NewClient(must(redis.ParseURL(os.Args[3])))
	defer store.Close()

	hits := []way{
		{"get", func(_ []byte, key string) ([]byte, error) { return warmside.Get[[]byte](ctx, cache, key) }},
		{"append", func(buffer []byte, key string) ([]byte, error) { return cache.AppendBytes(ctx, buffer[:0], key) }},
	}
	calls := []way{
		{"go-redis", func(_ []byte, key string) ([]byte, error) { return store.Get(ctx, key).Bytes() }},
		stub(folder, "fast.sock", namespace),
		stub(folder, "sidecar.sock", namespace),
	}
	samples := make([]sample, keyCount)
	for i := range samples {
		key := fmt.Sprint("key:", i)
		if samples[i] = (sample{key, must(store.Get(ctx, key).Bytes())}); len(samples[i].value) != valueBytes {
			log.Fatalf("%s has %d bytes in Redis", key, len(samples[i].value))
		}
	}
	all := append(calls, hits...)
	for _, w := range all {
		w.timeEach(samples) // Connects, and fills the table.
	}

	microseconds, rates := map[string][]float64{}, map[string][]float64{}
	for range rounds {
		for _, w := range all {
			microseconds[w.name] = append(microseconds[w.name], w.timeEach(samples)...)
		}
	}
	for range rounds {
		for _, w := range hits {
			for _, goroutines := range []int{1, 2} {
				name := fmt.Sprintf("%s x%d", w.name, goroutines)
				rates[name] = append(rates[name], w.rate(samples, goroutines))
			}
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(map[string]any{"microseconds": microseconds, "rates": rates}); err != nil {
		log.Fatal(err)
	}
}

// stub reads through a generated stub on a channel with no options of ours.
func stub(folder, socket, namespace string) way {
	channel := must(grpc.NewClient("unix:"+filepath.Join(folder, socket), grpc.WithTransportCredentials(insecure.NewCredentials())))
	values := pb.NewValueServiceClient(channel)
	return way{"stub " + socket, func(_ []byte, key string) ([]byte, error) {
		reply, err := values.Get(ctx, &pb.GetRequest{Namespace: namespace, Key: key})
		return reply.GetEntry().GetValue().GetData(), err
	}}
}

// timeEach reads every key once, and returns the microseconds of each call. They include one reading of the clock.
func (w way) timeEach(samples []sample) []float64 {
	times, origin := make([]float64, len(samples)), time.Now()
	var value []byte
	var err error
	for i, s := range samples {
		began := time.Since(origin)
		value, err = w.read(value, s.key)
		times[i] = float64(time.Since(origin)-began) / 1e3
		w.check(s, value, err)
	}
	return times
}

// rate returns the reads a second of all goroutines together. Each goes round all keys, from a start of its own.
func (w way) rate(samples []sample, goroutines int) float64 {
	var readers sync.WaitGroup
	var reads atomic.Int64
	began := time.Now()
	for g := range goroutines {
		readers.Go(func() {
			var value []byte
			var err error
			for time.Since(began) < rateTime {
				for i := range samples {
					s := samples[(i+g*len(samples)/goroutines)%len(samples)]
					value, err = w.read(value, s.key)
					w.check(s, value, err)
				}
				reads.Add(int64(len(samples)))
			}
		})
	}
	readers.Wait()
	return float64(reads.Load()) / time.Since(began).Seconds()
}

func (w way) check(s sample, value []byte, err error) {
	if err != nil || !bytes.Equal(value, s.value) {
		log.Fatalf("%s: a wrong answer for %s (error: %v)", w.name, s.key, err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
