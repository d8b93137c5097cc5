package warmside

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/clock"
)

const renewalsPerTTL = 3

// LockOptions configure [Client.WithLock].
type LockOptions struct {
	// TTL is how long a holder that has died keeps the lock: from 1 s to a day. The default is 15 s.
	TTL time.Duration
	// Wait is how long to wait for other holders, a day at most. The default is not to wait.
	Wait time.Duration
	// Owner names the holder to others. The default is the host's name and the process's id.
	Owner string
}

// WithLock runs work under a lock of the whole fleet, which it renews meanwhile and then releases.
// If others hold the lock for longer than opts.Wait, it fails with [ErrConflict].
//
// The context of work is cancelled, with [ErrLockLost] as its cause, once another caller could have the lock. The
// result then includes ErrLockLost too. A process can be paused at any point, so also give the token to the resource
// that the lock protects, as in [Client.Fenced]. It is larger than that of every earlier holder.
func (c *Client) WithLock(ctx context.Context, key string, opts LockOptions, work func(ctx context.Context, token uint64) error) (err error) {
	if work == nil {
		return invalid("work is nil")
	}
	l, err := c.acquire(ctx, key, opts)
	if err != nil {
		return err
	}
	workCtx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	l.onLoss = cancel

	// The lock is held until work returns, even if the caller's context ends first.
	detached := context.WithoutCancel(ctx)
	renewalCtx, stopRenewal := context.WithCancel(detached)
	var renewal sync.WaitGroup
	renewal.Go(func() { l.renew(renewalCtx) })
	defer func() {
		l.check()
		stopRenewal()
		renewal.Wait()
		l.release(detached)
		if l.lost.Load() && !errors.Is(err, ErrLockLost) {
			err = errors.Join(l.lossError(), err)
		}
	}()
	if l.check(); l.lost.Load() {
		return l.lossError()
	}
	return work(lockContext{workCtx, l}, l.token)
}

// A lease is a lock that has been acquired. Its times are those of [clock.Exact], which counts a suspend.
type lease struct {
	client     *Client
	key, owner string
	token      uint64
	ttl        time.Duration
	onLoss     context.CancelCauseFunc

	sureUntil atomic.Int64
	lost      atomic.Bool
}

func (c *Client) acquire(ctx context.Context, key string, opts LockOptions) (*lease, error) {
	l := &lease{client: c, key: key, owner: opts.Owner, ttl: cmp.Or(opts.TTL, 15*time.Second)}
	if l.owner == "" {
		host, _ := os.Hostname() // The owner is only a label, so it may lack the host.
		l.owner = fmt.Sprintf("%s:%d", host, os.Getpid())
	}
	if err := cmp.Or(checkNames("key", key), checkNames("lock owner", l.owner)); err != nil {
		return nil, err
	}
	if l.ttl < time.Second || l.ttl > maxLockTime {
		return nil, invalid("a lock's TTL lies between 1 s and a day, but this is %v", l.ttl)
	}
	if opts.Wait < 0 || opts.Wait > maxLockTime {
		return nil, invalid("the wait for a lock lies between 0 and a day, but this is %v", opts.Wait)
	}
	request := &pb.AcquireLockRequest{Namespace: c.namespace, Key: key, Owner: l.owner, Ttl: durationpb.New(l.ttl), RequestId: rand.Text()}
	var sent time.Duration
	waitUntil := clock.Exact() + opts.Wait
	reply, err := c.locks.AcquireLock(ctx, request, schedule{wait: opts.Wait, prepare: func() {
		sent = clock.Exact()
		request.Wait = durationpb.New(max(0, waitUntil-sent))
	}})
	if errors.Is(err, ErrOutcomeUnknown) {
		c.conn.withdraw(ctx, func(ctx context.Context) error {
			_, err := c.locks.ReleaseLock(ctx, &pb.ReleaseLockRequest{Namespace: c.namespace, Key: key, WithdrawnId: request.RequestId})
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	l.token = reply.GetLock().GetToken()
	l.sureUntil.Store(int64(sent + reply.GetWaited().AsDuration() + l.ttl))
	return l, nil
}

// renew keeps the lease until ctx ends or the lock is lost.
func (l *lease) renew(ctx context.Context) {
	c, interval := l.client, l.ttl/renewalsPerTTL
	request := &pb.RenewLockRequest{Namespace: c.namespace, Key: l.key, Owner: l.owner, Token: l.token}
	pause := l.check() - (l.ttl - interval) // A part of the first interval has passed.
	// No pause and no call outlasts the lease, so this loop also notices when it lapses.
	for c.conn.pause(ctx, min(pause, l.check())) {
		left := l.check()
		if l.lost.Load() {
			return
		}
		sent := clock.Exact()
		callCtx, cancel := context.WithTimeout(ctx, min(interval, left))
		_, err := c.locks.RenewLock(callCtx, request)
		cancel()
		switch {
		case err == nil:
			l.sureUntil.Store(int64(sent + l.ttl))
			pause = interval
		case errors.Is(err, ErrLockLost):
			l.lose()
			return
		default:
			pause = interval / 4
		}
	}
	if ctx.Err() == nil {
		l.lose() // The client was closed.
	}
}

// release frees the lock. If that fails, the lock expires.
func (l *lease) release(ctx context.Context) {
	c := l.client
	ctx, cancel := context.WithTimeout(ctx, min(l.ttl, c.conn.timeout))
	defer cancel()
	request := &pb.ReleaseLockRequest{Namespace: c.namespace, Key: l.key, Owner: l.owner, Token: l.token}
	reply, err := c.locks.ReleaseLock(ctx, request)
	if errors.Is(err, ErrOutcomeUnknown) {
		_, _ = c.locks.ReleaseLock(ctx, request) // Its answer cannot tell whether the lock was held.
	} else if err == nil && !reply.GetReleased() {
		l.lose()
	}
}

// check returns how much longer the lock is sure to be held. With no time left, it is lost.
func (l *lease) check() time.Duration {
	left := time.Duration(l.sureUntil.Load()) - clock.Exact()
	if left <= 0 {
		l.lose()
	}
	return left
}

func (l *lease) lose() {
	l.lost.Store(true)
	l.onLoss(l.lossError())
}

func (l *lease) lossError() error { return fmt.Errorf("%w: %q", ErrLockLost, l.key) }

// A lockContext looks at the clock in Err, because after a pause of the process, work may run before any timer does.
type lockContext struct {
	context.Context
	lease *lease
}

func (c lockContext) Err() error {
	if c.Context.Err() == nil {
		c.lease.check()
	}
	return c.Context.Err()
}
