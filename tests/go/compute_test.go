package tests

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"warmside"
)

func returning[T any](value T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return value, nil }
}

func TestOneComputationServesBothLanguages(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	begun, finish := make(chan struct{}), make(chan struct{})
	var runs atomic.Int64
	var callers sync.WaitGroup
	for range 300 {
		callers.Go(func() {
			got, err := warmside.GetOrCompute(ctx, c, "k", func(context.Context) (map[string]int, error) {
				if runs.Add(1) == 1 {
					close(begun)
				}
				<-finish
				return map[string]int{"answer": 42}, nil
			}, warmside.Cost(2), warmside.Tags("t"))
			if got["answer"] != 42 {
				t.Errorf("got %v, %v", got, err)
			}
		})
	}
	<-begun
	python(t, "waiter = background(b.get_or_compute, 'k', never)")
	// The work outlasts the silence after which a waiter would give up.
	time.AfterFunc(3500*time.Millisecond, func() { close(finish) })
	callers.Wait()
	equal(t, runs.Load(), 1)
	python(t, "assert (waiter.result(30), b.get_entry('k').cost) == ({'answer': 42}, 2)")
	entry := must(warmside.GetEntry[any](ctx, c, "k"))
	equal(t, []any{entry.Cost, entry.ComputeTime > 3*time.Second, entry.Tags}, []any{2.0, true, []string{"t"}})

	python(t, "b.get_or_compute('other', lambda: 'from python')")
	equal(t, must(warmside.GetOrCompute(ctx, c, "other", returning("unused"))), "from python")
}

func TestAFailedComputationIsHandedOn(t *testing.T) {
	ctx, c, failure := t.Context(), connect(t, sidecar), errors.New("no")
	for key, fail := range map[string]func() error{"error": func() error { return failure }, "panic": func() error { panic(failure) }} {
		var err error
		func() {
			defer func() {
				if recovered := recover(); recovered != nil {
					err = recovered.(error)
				}
			}()
			_, err = warmside.GetOrCompute(ctx, c, key, func(context.Context) (int, error) {
				python(t, "waiter = background(b.get_or_compute, given[0], lambda: 2)", key)
				return 1, fail()
			})
		}()
		equal(t, err, failure)
		equal(t, ask[int](t, "waiter.result(30)"), 2)
	}
}

// crowd has one caller end with first, and four wait for it. Those then succeed only if they all compute at once.
func crowd(t *testing.T, failures int, first func() (string, error)) {
	c := connectWith(t, warmside.Options{Address: sidecar, Logger: slog.New(slog.DiscardHandler)})
	var runs atomic.Int32
	var computing, calls sync.WaitGroup
	computing.Add(4 - failures)
	compute := func(context.Context) (string, error) {
		if int(runs.Add(1)) <= failures {
			return "", errors.New("no")
		}
		computing.Done()
		computing.Wait()
		return "own", nil
	}
	_, _ = warmside.GetOrCompute(t.Context(), c, "k", func(context.Context) (string, error) {
		for range 4 {
			calls.Go(func() { _, _ = warmside.GetOrCompute(t.Context(), c, "k", compute) })
		}
		// A caller that gives up has had the time for its claim to arrive, and so have the others.
		python(t, "b.get_or_compute('k', lambda: 0, max_wait=1)")
		return first()
	})
	calls.Wait()
	equal(t, runs.Load(), 4)
}

func TestAllWaitersGoOnAfterTwoFailures(t *testing.T) {
	crowd(t, 1, func() (string, error) { return "", errors.New("no") })
}

func TestAllWaitersGoOnAfterAResultThatCannotBeStored(t *testing.T) {
	crowd(t, 0, func() (string, error) { return "\xff", nil })
}

func TestAWaiterKeepsItsDeadline(t *testing.T) {
	c := connect(t, sidecar)
	equal(t, must(warmside.GetOrCompute(t.Context(), c, "k", func(context.Context) (int, error) {
		failsWith(t, errorOf(warmside.GetOrCompute(briefly(t), c, "k", returning(2))), context.DeadlineExceeded)
		return 1, nil
	})), 1)
}

func TestAnInvalidationVoidsAComputation(t *testing.T) {
	c := connect(t, sidecar)
	equal(t, must(warmside.GetOrCompute(t.Context(), c, "k", func(context.Context) (int, error) {
		python(t, "b.invalidate(tag='t')")
		return 1, nil
	}, warmside.Tags("t"))), 1)
	failsWith(t, errorOf(warmside.Get[int](t.Context(), c, "k")), warmside.ErrMiss)
}

func TestWhatGoCannotReadIsComputed(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	python(t, `
def pair() -> tuple[int, bytes]:
    return 1, b"2"
a.set("other type", "text")
a.get_or_compute("snapshot", pair)
assert a.get_or_compute_result("snapshot", pair).source == "memory"`)
	for range 2 {
		equal(t, must(warmside.GetOrCompute(ctx, c, "other type", returning(7))), 7)
		equal(t, must(warmside.GetOrCompute(ctx, c, "snapshot", returning([]byte("go")))), []byte("go"))
	}
	python(t, "assert b.get_many(['other type', 'snapshot']) == {'other type': 7, 'snapshot': b'go'}")
}

func TestACooldownIsAnError(t *testing.T) {
	python(t, "background(b.get_or_compute, 'k', lambda: 1 / 0, cooldown=60).exception(30)")
	err := errorOf(warmside.GetOrCompute(t.Context(), connect(t, sidecar), "k", returning(1)))
	failsWith(t, err, warmside.ErrCoolingDown)
	failure, _ := errors.AsType[*warmside.Error](err)
	equal(t, failure.RetryAfter.Round(time.Minute), time.Minute)
}

func TestAResultThatIsNotStoredReachesItsCaller(t *testing.T) {
	var log strings.Builder
	address := ask[string](t, "own = host(); own.address")
	ctx, c := t.Context(), connectWith(t, warmside.Options{Address: address, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning("\xff"))), "\xff")
	equal(t, must(warmside.GetOrCompute(ctx, c, "k", func(context.Context) (string, error) {
		python(t, "own.child.stop()")
		return "paid for", nil
	})), "paid for")
	equal(t, strings.Count(log.String(), "was not stored"), 2)
}

func TestASilentOrDeadSidecarMeansCompute(t *testing.T) {
	ctx, c := t.Context(), ownFleet(t, "")
	check(t, c.Set(ctx, "other", 1))
	for _, fault := range []string{"freeze(own.child)", "own.child.kill()"} {
		python(t, fault)
		equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning(fault))), fault)
	}
	python(t, "own.start()")
	until(t, "results to be stored again", func() bool {
		must(warmside.GetOrCompute(ctx, c, "k", returning("stored")))
		return errorOf(warmside.Get[string](ctx, c, "k")) == nil
	})
}
