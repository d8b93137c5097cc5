package tests

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"warmside"
)

func TestALockIsRenewedAndSharedWithPython(t *testing.T) {
	c, failure := connect(t, sidecar), errors.New("the work's own")
	earlier := ask[uint64](t, "lease = b.locks.acquire('job'); lease.token")
	failsWith(t, c.WithLock(t.Context(), "job", warmside.LockOptions{}, func(context.Context, uint64) error { return failure }), warmside.ErrConflict)
	python(t, "background(b.locks.release, 'job', lease.owner, lease.token)")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	opts := warmside.LockOptions{TTL: 2 * time.Second, Wait: 30 * time.Second, Owner: "go"}
	equal(t, c.WithLock(ctx, "job", opts, func(ctx context.Context, token uint64) error {
		equal(t, token > earlier, true)
		cancel() // The work is told, but keeps the lock until it returns.
		python(t, "first = b.locks.get('job'); until(lambda: (b.locks.get('job').expires_at - first.expires_at).total_seconds() > 2)")
		equal(t, ask[string](t, "first.owner"), "go")
		equal(t, context.Cause(ctx), context.Canceled)
		return failure
	}), failure)
	python(t, "assert b.locks.get('job') is None")
}

func TestAPanicReleasesTheLock(t *testing.T) {
	c := connect(t, sidecar)
	defer func() {
		equal(t, recover(), "no")
		python(t, "assert b.locks.get('job') is None")
	}()
	check(t, c.WithLock(t.Context(), "job", warmside.LockOptions{}, func(context.Context, uint64) error { panic("no") }))
}

func TestHoldersTakeTurns(t *testing.T) {
	c := connect(t, sidecar)
	turn, tokens := make(chan struct{}, 1), make(chan uint64, 8)
	var holders sync.WaitGroup
	for range cap(tokens) {
		holders.Go(func() {
			err := c.WithLock(t.Context(), "job", warmside.LockOptions{Wait: time.Minute}, func(ctx context.Context, token uint64) error {
				select {
				case turn <- struct{}{}:
					defer func() { <-turn }()
				default:
					return errors.New("two holders at once")
				}
				tokens <- token
				return c.Set(ctx, "k", token)
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	holders.Wait()
	close(tokens)
	var previous uint64
	for token := range tokens {
		equal(t, token > previous, true)
		previous = token
	}
}

func TestAHolderLearnsThatItsLockIsLost(t *testing.T) {
	python(t, "b.namespaces.update(namespace, durable=True)")
	c := ownHost(t, "")
	failsWith(t, c.WithLock(t.Context(), "job", warmside.LockOptions{TTL: 2 * time.Second}, func(ctx context.Context, token uint64) error {
		fenced := c.Fenced(token)
		check(t, fenced.Set(ctx, "k", 1))
		python(t, "freeze(own.child); b.locks.acquire('job', wait=30)")
		failsWith(t, ctx.Err(), context.Canceled)
		failsWith(t, context.Cause(ctx), warmside.ErrLockLost)
		python(t, "thaw(own.child)")
		failsWith(t, fenced.Set(t.Context(), "k", 2), warmside.ErrLockLost)
		failsWith(t, fenced.SetMany(t.Context(), map[string]any{"k": 2}), warmside.ErrLockLost)
		failsWith(t, fenced.Invalidate(t.Context(), "t"), warmside.ErrLockLost)
		failsWith(t, errorOf(fenced.Delete(t.Context(), "k")), warmside.ErrLockLost)
		return nil
	}), warmside.ErrLockLost)
	equal(t, ask[int](t, "b.get('k')"), 1)
}

func TestALapseWakesTheHolder(t *testing.T) {
	c := ownHost(t, "")
	failsWith(t, c.WithLock(t.Context(), "job", warmside.LockOptions{TTL: time.Second}, func(ctx context.Context, _ uint64) error {
		python(t, "freeze(own.child)")
		<-ctx.Done()
		return nil
	}), warmside.ErrLockLost)
}

func TestAWaitForALockOutlastsARestart(t *testing.T) {
	c, result := ownFleet(t, ""), make(chan error)
	python(t, "locks = fleet.nodes[0].client(namespace).locks; lease = locks.acquire('job', ttl=60)")
	check(t, c.Set(t.Context(), "k", 1))
	go func() {
		result <- c.WithLock(t.Context(), "job", warmside.LockOptions{Wait: time.Minute}, func(context.Context, uint64) error { return nil })
	}()
	python(t, "own.child.kill(); own.start(); locks.release('job', lease.owner, lease.token)")
	check(t, <-result)
}

func TestASlotIsHandedOn(t *testing.T) {
	ctx, c := t.Context(), ownFleet(t, "max_streams=1")
	python(t, "slots = own.client(); assert slots.acquire_slot('kim').granted")
	equal(t, must(c.AcquireSlot(ctx, "lee", warmside.SlotOptions{Wait: 200 * time.Millisecond})), warmside.Slot{Position: 1})
	failsWith(t, errorOf(c.AcquireSlot(briefly(t), "lee", warmside.SlotOptions{Wait: time.Minute})), context.DeadlineExceeded)
	granted := make(chan warmside.Slot)
	go func() { granted <- must(c.AcquireSlot(ctx, "lee", warmside.SlotOptions{Wait: time.Minute})) }()
	python(t, "slots.release_slot('kim')")
	equal(t, <-granted, warmside.Slot{Granted: true})
	equal(t, must(c.RenewSlot(ctx, "lee")), warmside.Slot{Granted: true})
	equal(t, ask[int](t, "slots.acquire_slot('kim').position"), 1)
	equal(t, must(c.ReleaseSlot(ctx, "lee")), true)
	equal(t, must(c.ReleaseSlot(ctx, "lee")), false)
	python(t, "assert slots.renew_slot('kim').granted")
}
