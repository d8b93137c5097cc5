//go:build linux

// Worker is an app for the history checker. It does random things with values and locks until it is ended.
//
// Usage: worker ADDRESS HOST JOURNAL SEED
package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"warmside"
)

const (
	// keySeconds is when keys are retired, because one write of unknown outcome would excuse every later read.
	keySeconds = 10
	ttl        = 2 * time.Hour
	crowdSize  = 10
	recentKeys = 16
)

var (
	ctx        = context.Background()
	namespaces = []string{"default", "durable"}
	sizes      = slices.Concat(slices.Repeat([]int{40}, 16), []int{3000, 3000, 3000, 200_000})
)

type worker struct {
	journal
	caches map[string]*warmside.Client
	random *rand.Rand

	mu     sync.Mutex
	recent []place
}

// A place is a key, with its client and its tag.
type place struct {
	cache    *warmside.Client
	key, tag string
}

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: worker ADDRESS HOST JOURNAL SEED")
	}
	address, host, path, seed := os.Args[1], os.Args[2], os.Args[3], os.Args[4]
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		log.Fatal(err)
	}
	w := &worker{
		journal: journal{file, host},
		caches:  map[string]*warmside.Client{},
		random:  rand.New(&lockedSource{source: rand.NewChaCha8(sha256.Sum256([]byte(seed)))}),
	}
	for _, name := range namespaces {
		opts := warmside.Options{Address: address, Namespace: name, Timeout: 6 * time.Second, Logger: slog.New(slog.DiscardHandler)}
		if w.caches[name], err = warmside.New(opts); err != nil {
			log.Fatal(err)
		}
	}
	set := func() { w.set(pick(w, namespaces)) }
	writes := slices.Concat(slices.Repeat([]func(){set}, 12), slices.Repeat([]func(){w.fill, w.fill, w.delete}, 2), []func(){w.invalidate, w.crowd})
	go w.repeat(10*time.Millisecond, w.readBurst)
	go w.repeat(20*time.Millisecond, w.readAgain)
	go w.repeat(60*time.Millisecond, writes...)
	go w.repeat(100*time.Millisecond, w.hold)
	set() // This puts a first line into the journal at once.
	w.repeat(60*time.Millisecond, writes...)
}

func (w *worker) repeat(pause time.Duration, steps ...func()) {
	for {
		pick(w, steps)()
		time.Sleep(time.Duration(w.random.Int64N(int64(2 * pause))))
	}
}

func pick[T any](w *worker, choices []T) T { return choices[w.random.IntN(len(choices))] }

func (w *worker) place(namespace string) place {
	generation := int(now() / keySeconds)
	if w.random.Float64() < 0.3 {
		generation--
	}
	tag := fmt.Sprintf("%d%c", generation, pick(w, []rune("ab")))
	return place{w.caches[namespace], fmt.Sprintf("%s/%s/%d", namespace, tag, w.random.IntN(2)), tag}
}

func (w *worker) unique() string { return fmt.Sprintf("%s-%x", w.host, w.random.Uint64()>>16) }

// read reports whether it found a value.
func (w *worker) read(ctx context.Context, p place) bool {
	start := now()
	value, err := warmside.Get[any](ctx, p.cache, p.key)
	switch end := now(); {
	case err == nil:
		w.note("get", p.key, start, end, nameIn(value))
	case errors.Is(err, warmside.ErrMiss):
		w.note("get", p.key, start, end, nil)
	default:
		tolerate(err)
	}
	return err == nil
}

// readBurst reads many times, so that hits in shared memory fall into the shortest of gaps.
func (w *worker) readBurst() {
	p := w.place(pick(w, namespaces))
	for range 12 {
		if !w.read(ctx, p) {
			break
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recent = append(w.recent[max(0, len(w.recent)-recentKeys+1):], p)
}

// readAgain allows each read so little time that it goes on while calls are stuck.
func (w *worker) readAgain() {
	w.mu.Lock()
	recent := slices.Clone(w.recent)
	w.mu.Unlock()
	for _, p := range recent {
		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		w.read(brief, p)
		cancel()
	}
}

func (w *worker) set(namespace string) {
	p, name := w.place(namespace), w.unique()
	w.attempt("set", p.key, name, func() error {
		return p.cache.Set(ctx, p.key, payload(name, pick(w, sizes)), warmside.TTL(ttl), warmside.Tags(p.tag))
	})
}

// crowd makes so many sets at once on one client that they share packets.
func (w *worker) crowd() {
	var sets sync.WaitGroup
	namespace := pick(w, namespaces)
	for range crowdSize {
		sets.Go(func() { w.set(namespace) })
	}
	sets.Wait()
}

func (w *worker) delete() {
	p := w.place(pick(w, namespaces))
	w.attempt("delete", p.key, nil, func() error {
		_, err := p.cache.Delete(ctx, p.key)
		return err
	})
}

func (w *worker) invalidate() {
	p := w.place(pick(w, namespaces))
	w.attempt("invalidate", p.cache.Namespace()+"/"+p.tag, nil, func() error { return p.cache.Invalidate(ctx, p.tag) })
}

func (w *worker) fill() {
	p, start, computed := w.place(pick(w, namespaces)), now(), false
	value, err := warmside.GetOrCompute(ctx, p.cache, p.key, func(context.Context) (any, error) {
		name := w.unique()
		computed = true
		w.note("fill", p.key, start, now(), name)
		time.Sleep(time.Duration(w.random.IntN(50)) * time.Millisecond)
		return payload(name, 40), nil
	}, warmside.TTL(ttl), warmside.Tags(p.tag))
	if err != nil {
		log.Fatalf("GetOrCompute failed its caller: %v", err)
	}
	if !computed {
		w.note("get", p.key, start, now(), nameIn(value))
	}
}

func (w *worker) hold() {
	key, opts := fmt.Sprintf("lock %d", w.random.IntN(2)), warmside.LockOptions{TTL: time.Second, Wait: 500 * time.Millisecond}
	tolerate(w.caches["default"].WithLock(ctx, key, opts, func(ctx context.Context, token uint64) error {
		start := now()
		for range pick(w, []int{2, 2, 2, 30}) {
			sureAt := now()
			if ctx.Err() != nil {
				break
			}
			w.note("hold", key, start, sureAt, token)
			time.Sleep(50 * time.Millisecond)
		}
		return nil
	}))
}

// tolerate ends the worker if no fault explains the error.
func tolerate(err error) {
	expected := []error{nil, warmside.ErrUnavailable, warmside.ErrConflict, warmside.ErrLimitReached, context.DeadlineExceeded}
	if !slices.ContainsFunc(expected, func(kind error) bool { return errors.Is(err, kind) }) {
		log.Fatal(err)
	}
}

type lockedSource struct {
	mu     sync.Mutex
	source rand.Source
}

func (s *lockedSource) Uint64() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.source.Uint64()
}
