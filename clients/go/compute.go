package warmside

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "warmside/gen/warmside/v1"
)

const (
	// claimSilence is when a claim gives up. A sidecar sends a message every second while its caller waits.
	claimSilence = 3 * time.Second
	// outageMemory is how long after a failed connection claims do not wait for a restart.
	outageMemory = 5 * time.Second
	// releaseTime is how long a caller waits to tell the waiters why it has no result for them.
	releaseTime = 200 * time.Millisecond
)

// GetOrCompute returns the key's value, and computes and stores it if there is none.
// One caller in the whole fleet computes, and the others wait for its result. If compute returns an error or
// panics, one of them takes over. If that one fails too, or a result cannot be stored, all who wait compute at once.
// A stored value of another shape than T counts as missing, and is replaced.
//
// If the cache is down or silent, each caller computes. A result that cannot be stored, or that a hit would not bring
// back equal, is returned without being stored, and the client's logger gets a warning.
// So an error is compute's own, the context's, [ErrInvalidArgument],
// [ErrPermissionDenied], [ErrClosed], or [ErrCoolingDown] if another client has asked for a cooldown.
func GetOrCompute[T any](ctx context.Context, c *Client, key string, compute func(context.Context) (T, error), opts ...EntryOption) (T, error) {
	var zero T
	if compute == nil {
		return zero, invalid("compute is nil")
	}
	set, err := c.newSetRequest(key, opts) // Before the hit, so that a mistake does not wait for a miss to show.
	if err != nil {
		return zero, err
	}
	if payload, kind := c.lookup(ctx, nil, key, nil); kind != 0 {
		if value, err := decode[T](kind, payload); err == nil {
			return value, nil
		}
	}
	request := &pb.ClaimRequest{Namespace: c.namespace, Keys: []string{key}, Tags: set.Tags}
	for {
		claim, err := c.claim(ctx, request)
		if err != nil {
			if stop := c.conn.interruption(ctx); stop != nil {
				return zero, stop
			}
			if errors.Is(err, ErrInvalidArgument) || errors.Is(err, ErrPermissionDenied) || errors.Is(err, ErrCoolingDown) {
				return zero, err
			}
			return compute(ctx)
		}
		if claim.unclaimed {
			claim.release()
			return compute(ctx)
		}
		if claim.hit == nil {
			return fill(ctx, c, claim, set, compute)
		}
		claim.release()
		if value, err := decode[T](split(claim.hit.GetValue())); err == nil {
			return value, nil
		}
		request.RejectedVersions = map[string]uint64{key: claim.hit.GetVersion()}
	}
}

// fill computes a value under a claim, and stores it.
func fill[T any](ctx context.Context, c *Client, claim claim, set *pb.SetRequest, compute func(context.Context) (T, error)) (T, error) {
	defer claim.release()
	began := time.Now()
	result, err := compute(ctx)
	if err != nil {
		if ctx.Err() != nil { // The caller has left, which says nothing about the computation.
			c.releaseEarly(ctx, claim, set, pb.ReleaseCause_RELEASE_CAUSE_ABANDONED)
		}
		return result, err
	}
	set.Condition = &pb.SetRequest_IfClaimed{IfClaimed: claim.token}
	set.Computation = &pb.Computation{Seconds: time.Since(began).Seconds(), Cost: set.Computation.GetCost()}
	if set.Value, err = encodeResult(result); err == nil {
		_, err = c.values.Set(ctx, set, schedule{hasty: true})
	}
	if err != nil { // The result is paid for, so its caller still gets it.
		cmp.Or(c.logger, slog.Default()).WarnContext(ctx, "warmside: a result was not stored", "key", set.Key, "error", err)
		if ctx.Err() == nil && !errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrOverloaded) {
			c.releaseEarly(ctx, claim, set, pb.ReleaseCause_RELEASE_CAUSE_UNSTORABLE)
		}
	}
	return result, nil
}

// releaseEarly gives a cause. If it fails, the end of the stream releases the claim, and counts as one failure.
func (c *Client) releaseEarly(ctx context.Context, claim claim, set *pb.SetRequest, cause pb.ReleaseCause) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTime)
	defer cancel()
	_, _ = c.compute.Release(ctx, &pb.ReleaseRequest{Namespace: c.namespace, Keys: []string{set.Key}, Token: claim.token, Cause: cause})
}

// A claim is a value, or else the right to compute it.
type claim struct {
	hit       *pb.Entry
	token     uint64
	unclaimed bool   // The caller computes without the cache.
	release   func() // Ends the stream. Without a stored result, that hands the key to one of the waiters.
}

func (c *Client) claim(ctx context.Context, request *pb.ClaimRequest) (claim, error) {
	if err := ctx.Err(); err != nil {
		return claim{}, err
	}
	// The stream holds the claim until compute has returned, so the context may end only the wait for a verdict.
	dog := c.conn.newWatchdog(context.WithoutCancel(ctx), claimSilence)
	defer context.AfterFunc(ctx, dog.hangUp)()
	token, verdict, err := c.awaitVerdict(dog, request)
	if err == nil {
		switch verdict.GetKind() {
		case pb.VerdictKind_VERDICT_KIND_HIT, pb.VerdictKind_VERDICT_KIND_COMPUTE:
			dog.disarm()
			return claim{hit: verdict.GetEntry(), token: token, unclaimed: verdict.GetUnclaimed(), release: dog.hangUp}, nil
		case pb.VerdictKind_VERDICT_KIND_COOLING_DOWN:
			reason := status.Newf(codes.ResourceExhausted, "%q is not computed again yet: %s", verdict.GetKey(), verdict.GetReason())
			err = &Error{kind: ErrCoolingDown, status: reason, RetryAfter: verdict.GetRetryAfter().AsDuration()}
		default:
			err = fmt.Errorf("%w: the verdict %v", errUnexpected, verdict.GetKind())
		}
	}
	dog.hangUp()
	return claim{}, err
}

func (c *Client) awaitVerdict(dog *watchdog, request *pb.ClaimRequest) (token uint64, _ *pb.Verdict, _ error) {
	// In an outage, only the first callers wait for a restart. The others compute at once.
	down := c.lastDown.Load()
	stream, err := c.compute.Claim(dog.ctx, request, schedule{hasty: true, once: down != nil && time.Since(*down) < outageMemory})
	if err != nil {
		if dog.ctx.Err() == nil {
			c.lastDown.Store(new(time.Now()))
		}
		return 0, nil, err
	}
	if down != nil {
		c.lastDown.Store(nil)
	}
	for {
		message, err := stream.Recv()
		if err != nil {
			return 0, nil, err
		}
		if verdicts := message.GetVerdicts(); len(verdicts) > 0 {
			return message.GetToken(), verdicts[0], nil
		}
		dog.feed()
	}
}
