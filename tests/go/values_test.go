package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"warmside"
	pb "warmside/gen/warmside/v1"
)

// hold sets a key, and returns once it is in the table. A sidecar answers a write first, and keeps its copy next.
func hold(t *testing.T, c *warmside.Client, key string, value any) {
	t.Helper()
	check(t, c.Set(t.Context(), key, value))
	must(pb.NewValueServiceClient(c.Conn()).GetStats(t.Context(), &pb.GetStatsRequest{Namespace: c.Namespace()}))
}

func TestValuesAreSharedWithPython(t *testing.T) {
	ctx := t.Context()
	for _, address := range []string{sidecar, server} {
		c := connect(t, address)
		for literal, value := range map[string]any{
			`b''`:                   []byte{},
			`b'\0\xff'`:             []byte{0, 255},
			`''`:                    "",
			`'노을 🌇'`:                "노을 🌇",
			`None`:                  nil,
			`False`:                 false,
			`[2**63 - 1, 1.5]`:      []any{json.Number("9223372036854775807"), json.Number("1.5")},
			`{'$bytes': '<x>'}`:     map[string]any{"$bytes": "<x>"},
			`{'$a': [b'\1', 'AQ']}`: map[string]any{"$a": []any{[]byte{1}, "AQ"}},
			`b'\7' * 100_000`:       slices.Repeat([]byte{7}, 100_000),
		} {
			python(t, "b.set('from python', "+literal+")")
			for range 2 { // The second read is a hit.
				equal(t, must(warmside.Get[any](ctx, c, "from python")), value)
			}
			check(t, c.Set(ctx, "from go", value, warmside.TTL(25*time.Minute), warmside.Tags("t")))
			python(t, "e = b.get_entry('from go'); assert (e.value, e.ttl) == ("+literal+", 1500), e")
			entry := must(warmside.GetEntry[any](ctx, c, "from go"))
			equal(t, entry.SHA256, ask[string](t, "b.get_entry('from python').sha256"))
			equal(t, entry.Version, ask[uint64](t, "e.version"))
			equal(t, entry.Tags, []string{"t"})
			equal(t, entry.ExpiresAt.Sub(entry.CreatedAt).Round(time.Second), 25*time.Minute)
			equal(t, entry.Source == "memory", address == sidecar)
		}
	}
}

func TestConditionsTagsAndDeletes(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	equal(t, must(c.Add(ctx, "k", 1, warmside.Tags("t"))), true)
	equal(t, must(c.Add(ctx, "k", 2)), false)
	version := must(warmside.GetEntry[int](ctx, c, "k")).Version
	equal(t, must(c.CompareAndSet(ctx, "k", version, 3, warmside.Tags("t"))), true)
	equal(t, must(c.CompareAndSet(ctx, "k", version, 4)), false)
	equal(t, must(c.CompareAndSet(ctx, "k", 0, 5)), false)
	equal(t, must(warmside.Get[int](ctx, c, "k")), 3)
	failsWith(t, errorOf(warmside.Get[string](ctx, c, "k")), warmside.ErrWrongType)
	failsWith(t, errorOf(c.AppendBytes(ctx, nil, "k")), warmside.ErrWrongType)

	for _, removal := range []string{"b.invalidate(tag='t')", "b.delete('k')", "b.clear()"} {
		check(t, c.Set(ctx, "k", []byte("v"), warmside.Tags("t")))
		equal(t, string(must(c.AppendBytes(ctx, []byte("> "), "k"))), "> v")
		python(t, removal)
		failsWith(t, errorOf(warmside.Get[any](ctx, c, "k")), warmside.ErrMiss)
	}
	python(t, "b.set('tagged', 1, tags=['t']); b.set('plain', 1)")
	check(t, c.Invalidate(ctx, "t"))
	equal(t, must(c.Delete(ctx, "tagged", "plain", "plain")), 1)
	python(t, "assert not b.get_many(['tagged', 'plain'])")

	check(t, c.Set(ctx, "brief", 1, warmside.TTL(200*time.Millisecond)))
	until(t, "the expiry", func() bool { return errors.Is(errorOf(warmside.Get[int](ctx, c, "brief")), warmside.ErrMiss) })
}

func TestBatchesOfAnySize(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	values, want := map[string]any{}, map[string]int{}
	for i := range 1100 {
		values[fmt.Sprint(i)], want[fmt.Sprint(i)] = i, i
	}
	keys := append(slices.Collect(maps.Keys(values)), "absent", "7")
	check(t, c.SetMany(ctx, values, warmside.TTL(time.Minute), warmside.Tags("t")))
	python(t, "e = b.get_entry('7'); assert (e.value, e.ttl, list(e.tags)) == (7, 60, ['t']), e")
	equal(t, must(warmside.GetMany[int](ctx, c, keys...)), want)
	equal(t, must(warmside.GetMany[int](ctx, connect(t, server), keys...)), want)
	equal(t, must(c.Delete(ctx, keys...)), len(want))

	// Together these exceed both the largest write and the largest reply.
	large, slow := randomBytes(16<<20), connectWith(t, warmside.Options{Address: server, Timeout: time.Minute})
	check(t, slow.SetMany(ctx, map[string]any{"a": large, "b": large, "c": large, "d": large}))
	got := must(warmside.GetMany[[]byte](ctx, slow, "a", "b", "c", "d"))
	equal(t, got, map[string][]byte{"a": large, "b": large, "c": large, "d": large})
	equal(t, must(slow.Delete(ctx, "a", "b", "c", "d")), 4)
}

func TestHitsComeFromTheTableUntilTheLeaseEnds(t *testing.T) {
	ctx, c := t.Context(), ownFleet(t, "lease=3")
	hold(t, c, "k", "v")
	python(t, "freeze(own.child)")
	equal(t, must(warmside.Get[string](briefly(t), c, "k")), "v")
	equal(t, must(warmside.GetEntry[string](briefly(t), c, "k")).Source, "memory")
	equal(t, must(warmside.GetMany[string](briefly(t), c, "k")), map[string]string{"k": "v"})
	equal(t, must(warmside.GetOrCompute(briefly(t), c, "k", returning("computed"))), "v")

	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	failsWith(t, errorOf(warmside.Get[string](cancelled, c, "k")), context.Canceled)

	python(t, "fleet.nodes[0].client(namespace).set('k', 'new')") // It returns once the frozen host's lease has ended.
	failsWith(t, errorOf(warmside.Get[string](briefly(t), c, "k")), context.DeadlineExceeded)
	python(t, "thaw(own.child)")
	until(t, "the new value", func() bool {
		value, err := warmside.Get[string](ctx, c, "k")
		equal(t, value == "v", false)
		return err == nil
	})
}

func TestStatisticsCountEveryHit(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	must(warmside.GetOrCompute(ctx, c, "k", returning(1), warmside.Cost(0.5)))
	python(t, "assert a.get_entry('k').source == 'memory'; before = a.stats()")
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() {
			for range 500 {
				must(warmside.Get[int](ctx, c, "k"))
				must(warmside.GetOrCompute(ctx, c, "k", returning(2)))
			}
		})
	}
	readers.Wait()
	const growth = "after = a.stats(); [getattr(after, name) - getattr(before, name) for name in given]"
	equal(t, ask[[]float64](t, growth, "hits", "misses", "computations_saved", "cost_saved"), []float64{8000, 0, 8000, 4000})
}

func TestAHitAllocatesOnlyItsResult(t *testing.T) {
	ctx, c, value := t.Context(), connect(t, sidecar), randomBytes(32<<10)
	hold(t, c, "k", value)
	buffer := make([]byte, 0, len(value))
	equal(t, testing.AllocsPerRun(100, func() { buffer = must(c.AppendBytes(ctx, buffer[:0], "k")) }), 0)
	equal(t, buffer, value)
	equal(t, testing.AllocsPerRun(100, func() { buffer = must(warmside.Get[[]byte](ctx, c, "k")) }), 1)
}

func TestEvictionSeesHits(t *testing.T) {
	ctx, c := t.Context(), ownHost(t, "eviction='lru', memory_entries=3")
	for _, key := range []string{"a", "b", "c"} {
		hold(t, c, key, key)
	}
	python(t, "freeze(own.child)")
	equal(t, must(warmside.Get[string](ctx, c, "a")), "a")
	python(t, "thaw(own.child)")
	hold(t, c, "d", "d")
	var sources []string
	for _, key := range []string{"a", "c", "d", "b"} {
		sources = append(sources, must(warmside.GetEntry[string](ctx, c, key)).Source)
	}
	equal(t, sources, []string{"memory", "memory", "memory", "disk"})
}

func TestASidecarsRestart(t *testing.T) {
	ctx, c := t.Context(), ownFleet(t, "")
	for round, end := range []string{"stop", "kill"} {
		check(t, c.Set(ctx, "k", -1))
		equal(t, must(warmside.Get[int](ctx, c, "k")), -1)
		python(t, "own.child."+end+"(); fleet.nodes[0].client(namespace).set('k', given[0]); own.start()", round)
		equal(t, must(warmside.Get[int](ctx, c, "k")), round)
		until(t, "a hit in the new table", func() bool {
			must(warmside.Get[int](ctx, c, "k"))
			python(t, "freeze(own.child)")
			defer python(t, "thaw(own.child)")
			value, err := warmside.Get[int](briefly(t), c, "k")
			return err == nil && value == round
		})
	}
}

func TestAnUnknownTableMeansGRPC(t *testing.T) {
	ctx, c := t.Context(), ownHost(t, "")
	table := must(os.OpenFile(filepath.Join(ask[string](t, "own.address"), "warmside.table"), os.O_WRONLY, 0))
	defer table.Close()
	must(table.WriteAt([]byte{2}, 8))
	check(t, c.Set(ctx, "k", "v"))
	equal(t, must(warmside.Get[string](ctx, c, "k")), "v")
	python(t, "freeze(own.child)")
	failsWith(t, errorOf(warmside.Get[string](briefly(t), c, "k")), warmside.ErrUnavailable)
}

func TestThePathOfEitherSocketLeadsToTheFastOne(t *testing.T) {
	needFleet(t)
	for _, socket := range sockets {
		c := connect(t, filepath.Join(sidecar, socket))
		check(t, c.Set(t.Context(), "k", socket))
		equal(t, must(warmside.Get[string](t.Context(), c, "k")), socket)
		var reached peer.Peer
		must(pb.NewValueServiceClient(c.Conn()).Get(t.Context(), &pb.GetRequest{Key: "k"}, grpc.Peer(&reached)))
		equal(t, strings.Contains(filepath.Base(reached.Addr.String()), "fast"), true)
	}
}

func TestReadersNeverSeeAnOldOrTornValue(t *testing.T) {
	ctx, c, writer := t.Context(), connect(t, sidecar), connect(t, server)
	valueOf := func(n int) []byte { return slices.Repeat([]byte{byte(n)}, 1+n*97) }
	var written atomic.Int64
	var readers sync.WaitGroup
	check(t, writer.Set(ctx, "k", valueOf(0)))
	const last = 150
	for range 3 {
		readers.Go(func() {
			for floor := 0; floor < last && !t.Failed(); runtime.Gosched() {
				floor = int(written.Load())
				got := must(warmside.Get[[]byte](ctx, c, "k"))
				if n := int(got[0]); n < floor || !bytes.Equal(got, valueOf(n)) {
					t.Errorf("read write %d, with %d bytes, after write %d", n, len(got), floor)
				}
			}
		})
	}
	for n := 1; n <= last; n++ {
		check(t, []*warmside.Client{c, writer}[n%2].Set(ctx, "k", valueOf(n)))
		written.Store(int64(n))
	}
	readers.Wait()
}

func TestCloseLeavesNothing(t *testing.T) {
	ctx := t.Context()
	path := ask[string](t, "put('f', b'data')")
	descriptors := func() int { return len(must(os.ReadDir("/proc/self/fd"))) }
	goroutinesBefore, descriptorsBefore := runtime.NumGoroutine(), descriptors()
	c := connect(t, sidecar)
	for range 2 {
		must(warmside.GetOrCompute(ctx, c, "k", returning(1)))
	}
	file := must(c.Open(ctx, path))
	failsWith(t, c.WithLock(ctx, "job", warmside.LockOptions{}, func(ctx context.Context, _ uint64) error {
		check(t, c.Close())
		<-ctx.Done()
		return nil
	}), warmside.ErrLockLost)

	failsWith(t, errorOf(warmside.Get[int](ctx, c, "k")), warmside.ErrClosed)
	failsWith(t, errorOf(warmside.GetOrCompute(ctx, c, "k", returning(1))), warmside.ErrClosed)
	failsWith(t, c.Set(ctx, "k", 1), warmside.ErrClosed)
	failsWith(t, errorOf(file.Read(make([]byte, 1))), warmside.ErrClosed)
	until(t, "goroutines and descriptors to end", func() bool {
		return runtime.NumGoroutine() <= goroutinesBefore && descriptors() <= descriptorsBefore
	})
	equal(t, strings.Contains(string(must(os.ReadFile("/proc/self/maps"))), sidecar), false)
}

func TestAServerWithTLSAndAToken(t *testing.T) {
	secure := ask[[3]string](t, "secure_server()")
	err := connect(t, secure[0]).Set(briefly(t), "k", 1)
	failsWith(t, err, warmside.ErrUnavailable)
	t.Setenv("WARMSIDE_TLS_CA", secure[1])
	failsWith(t, connect(t, secure[0]).Set(t.Context(), "k", 1), warmside.ErrPermissionDenied)
	failsWith(t, errorOf(warmside.GetOrCompute(t.Context(), connect(t, secure[0]), "k", returning(1))), warmside.ErrPermissionDenied)
	t.Setenv("WARMSIDE_TOKEN_FILE", secure[2])
	check(t, connect(t, secure[0]).Set(t.Context(), "k", 1))
	check(t, connect(t, sidecar).Set(t.Context(), "k", 1)) // A sidecar's socket needs neither.
}

func TestErrorsMatchPythons(t *testing.T) {
	kinds := map[string]error{
		"Unavailable": warmside.ErrUnavailable, "OutcomeUnknown": warmside.ErrOutcomeUnknown,
		"PathUnavailable": warmside.ErrPathUnavailable, "InvalidArgument": warmside.ErrInvalidArgument,
		"NotFound": warmside.ErrNotFound, "Conflict": warmside.ErrConflict, "LockLost": warmside.ErrLockLost,
		"Blocked": warmside.ErrBlocked, "Released": warmside.ErrReleased, "RequestMismatch": warmside.ErrRequestMismatch,
		"Damaged": warmside.ErrDamaged, "LimitReached": warmside.ErrLimitReached, "Overloaded": warmside.ErrOverloaded,
		"CoolingDown": warmside.ErrCoolingDown, "PermissionDenied": warmside.ErrPermissionDenied,
	}
	c := connect(t, ask[string](t, "failing_server()"))
	const bases = `{kind.__name__: [base.__name__ for base in kind.__mro__] for kind in vars(errors).values()
		if isinstance(kind, type) and issubclass(kind, errors.Error) and kind is not errors.Error}`
	pythons := ask[map[string][]string](t, bases)
	equal(t, slices.Sorted(maps.Keys(kinds)), slices.Sorted(maps.Keys(pythons)))
	for name, bases := range pythons {
		err := kinds[name]
		if name != "OutcomeUnknown" && name != "CoolingDown" { // These two never end a read.
			err = errorOf(warmside.Get[any](t.Context(), c, name))
		}
		for other, kind := range kinds {
			if got := errors.Is(err, kind); got != slices.Contains(bases, other) {
				t.Errorf("errors.Is(%q, %s) = %v", err, other, got)
			}
		}
	}
}

func TestStubsOnTheClientsConnection(t *testing.T) {
	counters := pb.NewCounterServiceClient(connect(t, sidecar).Conn())
	request := &pb.IncrementRequest{Namespace: namespace, Key: "k", Limit: new(uint64(1)), Ttl: durationpb.New(time.Hour)}
	must(counters.Increment(t.Context(), request))
	err := errorOf(counters.Increment(t.Context(), request))
	failsWith(t, err, warmside.ErrLimitReached)
	equal(t, status.Code(err), codes.ResourceExhausted)
	failure, _ := errors.AsType[*warmside.Error](err)
	equal(t, failure.RetryAfter.Round(time.Hour), time.Hour)
}
