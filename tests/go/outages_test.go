package tests

import (
	"context"
	"io"
	"testing"
	"time"

	"warmside"
)

func patiently(t *testing.T, address string) *warmside.Client {
	t.Helper()
	return connectWith(t, warmside.Options{Address: address, Timeout: time.Minute})
}

func TestCallsWaitForASidecarAndThenForItsLink(t *testing.T) {
	ctx := t.Context()
	address := ask[string](t, "link = site.proxy(site.first.port); own = host(server=link.address); own.address")
	c := patiently(t, address)
	film := must(c.Open(ctx, ask[string](t, "a.set('k', 1); put('film', b'film')")))
	python(t, "own.child.stop(); link.refusing = True")
	calls := []func() error{
		func() error { return errorOf(warmside.Get[int](ctx, patiently(t, address), "k")) },
		func() error { return c.Set(ctx, "other", 2) },
		func() error { return errorOf(io.ReadAll(film)) },
		func() error {
			return c.WithLock(ctx, "job", warmside.LockOptions{}, func(context.Context, uint64) error { return nil })
		},
	}
	outcomes := make(chan error, len(calls))
	for _, call := range calls {
		go func() { outcomes <- call() }()
	}
	for _, step := range []string{"own.start()", "link.heal()"} {
		equal(t, must(warmside.GetOrCompute(ctx, c, "computed", returning(3))), 3)
		select {
		case err := <-outcomes:
			t.Fatal("a call has ended before", step, err)
		case <-time.After(2500 * time.Millisecond):
		}
		python(t, step)
	}
	for range calls {
		check(t, <-outcomes)
	}
}

func TestAConnectionThatAFirewallHasForgottenIsReplaced(t *testing.T) {
	c := patiently(t, ask[string](t, "firewall = site.proxy(site.first.port); firewall.address"))
	check(t, c.Set(t.Context(), "k", 1))
	python(t, "firewall.forget()")
	equal(t, must(warmside.Get[int](t.Context(), c, "k")), 1)
}

func TestACallerThatLeavesWhileItsGrantIsOnTheWayHoldsNothing(t *testing.T) {
	c := connect(t, ask[string](t, "slow = site.proxy(site.first.port); slow.address"))
	for isFree, acquire := range map[string]func(context.Context) error{
		"not a.locks.get('job')": func(ctx context.Context) error {
			return c.WithLock(ctx, "job", warmside.LockOptions{TTL: time.Hour}, func(context.Context, uint64) error { return nil })
		},
		"not a.renew_slot(namespace).granted": func(ctx context.Context) error {
			return errorOf(c.AcquireSlot(ctx, namespace, warmside.SlotOptions{}))
		},
	} {
		check(t, c.Set(t.Context(), "k", 1))
		python(t, "slow.flowing['down'].clear()")
		ctx, cancel := context.WithCancel(t.Context())
		outcome := make(chan error)
		go func() { outcome <- acquire(ctx) }()
		python(t, "until(lambda: not ("+isFree+"))")
		cancel()
		failsWith(t, <-outcome, context.Canceled)
		python(t, "slow.heal(); until(lambda: "+isFree+")")
	}
}
