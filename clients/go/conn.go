package warmside

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	pb "warmside/gen/warmside/v1"
)

const (
	restartTime    = 1500 * time.Millisecond // How long a call keeps trying, unless it waits for a sidecar to start.
	retryPause     = 100 * time.Millisecond
	withdrawalWait = time.Second
)

// An effect says whether a call may be sent again after an attempt that got no answer.
type effect int

const (
	write effect = iota
	repeatableWrite
	read
)

func effectOf(method string, request any) effect {
	switch request := request.(type) {
	case *pb.AcquireSlotRequest, *pb.RenewLockRequest, *pb.ReleaseRequest:
		return repeatableWrite
	case *pb.AcquireLockRequest:
		if request.GetRequestId() != "" {
			return repeatableWrite
		}
	case *pb.SetRequest:
		if request.GetIfClaimed() != 0 {
			return repeatableWrite
		}
	case *pb.StatRequest, *pb.RenewSlotRequest:
		return read
	}
	if name := path.Base(method); strings.HasPrefix(name, "Get") || strings.HasPrefix(name, "List") {
		return read
	}
	return write
}

// A schedule is a call option that changes the timing of one call.
type schedule struct {
	grpc.EmptyCallOption
	wait    time.Duration // The request itself may wait this long. It is added to the timeout.
	prepare func()        // Runs just before each attempt.
	once    bool          // Make only one attempt.
	hasty   bool          // The caller can do without the cache, so it gives a sidecar only restartTime to start.
}

func scheduleIn(opts []grpc.CallOption) schedule {
	for _, opt := range opts {
		if s, ok := opt.(schedule); ok {
			return s
		}
	}
	return schedule{}
}

// A conn is a channel that retries what is safe to retry, and translates errors. Every stub sits on it.
type conn struct {
	channel   *grpc.ClientConn
	address   string
	isSidecar bool
	timeout   time.Duration
	life      context.Context // Ends with ErrClosed.
}

// Invoke makes a unary call.
func (c *conn) Invoke(ctx context.Context, method string, request, reply any, opts ...grpc.CallOption) error {
	plan, effect := scheduleIn(opts), effectOf(method, request)
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.timeout+plan.wait)
		defer cancel()
	}
	return c.retry(ctx, plan, effect, func() *Error {
		var trailer metadata.MD
		var reached peer.Peer // It stays empty if the call never got a connection.
		opts := append(slices.Clip(opts), grpc.Trailer(&trailer), grpc.Peer(&reached))
		if err := c.channel.Invoke(ctx, method, request, reply, opts...); err != nil {
			failure := c.explain(ctx, err, trailer, effect != read && reached.Addr != nil)
			failure.isStarting = failure.isStarting || reached.Addr == nil && c.isSidecar
			return failure
		}
		return nil
	})
}

// NewStream opens a stream. It has no timeout, and is not opened again if it breaks.
func (c *conn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	s := &stream{conn: c, ctx: ctx, method: method, writes: desc.ClientStreams}
	err := c.retry(ctx, scheduleIn(opts), read, func() *Error {
		var err error
		if s.ClientStream, err = c.channel.NewStream(ctx, desc, method, opts...); err != nil {
			failure := c.explain(ctx, err, nil, false)
			failure.isStarting = c.isSidecar
			return failure
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// retry makes attempts until one succeeds, fails for good, or leaves a write in doubt.
func (c *conn) retry(ctx context.Context, plan schedule, effect effect, attempt func() *Error) error {
	if err := c.interruption(ctx); err != nil {
		return err
	}
	lastTry := time.Now().Add(max(restartTime, plan.wait))
	deadline, hasDeadline := ctx.Deadline()
	if !hasDeadline {
		deadline = time.Now().Add(c.timeout)
	}
	var doubt *Error
	for isFirst := true; ; isFirst = false {
		if plan.prepare != nil {
			plan.prepare()
		}
		failure := attempt()
		if failure == nil {
			return nil
		}
		switch failure.kind {
		case ErrOutcomeUnknown:
			if effect == write {
				return failure
			}
			doubt = failure
		case ErrUnavailable:
		case ErrOverloaded, ErrPermissionDenied: // These do not show whether an earlier attempt was applied.
			plan.once = true
		default:
			return failure
		}
		// Neither the wait for a sidecar nor that for a silent connection uses up the retries.
		if (failure.isStarting || isFirst) && !plan.hasty && time.Until(lastTry) < restartTime {
			lastTry = time.Now().Add(restartTime)
		}
		if plan.once || time.Now().After(lastTry) || !hasDeadline && time.Now().After(deadline) || !c.pause(ctx, retryPause) {
			if doubt != nil {
				failure = doubt
			}
			if err := c.interruption(ctx); err != nil {
				failure.cause = err
			}
			return failure
		}
	}
}

// withdraw takes back a request to acquire something, after its caller has got an error. It goes on in the background
// through an outage. The caller waits for it a moment, so that its next step finds the thing free.
func (c *conn) withdraw(ctx context.Context, release func(context.Context) error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.timeout)
		defer cancel()
		for errors.Is(release(ctx), ErrUnavailable) && c.pause(ctx, retryPause) {
		}
	}()
	select {
	case <-done:
	case <-time.After(withdrawalWait):
	}
}

// pause sleeps, and reports whether the call may go on.
func (c *conn) pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
	case <-c.life.Done():
	}
	return false
}

// interruption returns an error if the client is closed or the context has ended.
func (c *conn) interruption(ctx context.Context) error {
	if c.life.Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}

func (c *conn) explain(ctx context.Context, err error, trailer metadata.MD, sentWrite bool) *Error {
	failure := translate(err, trailer, sentWrite)
	if len(trailer["warmside-outcome"]) == 0 {
		failure.peer = c.address
	}
	if err := c.interruption(ctx); err != nil {
		failure.cause = err
	}
	return failure
}

// A stream translates the errors of a gRPC stream.
type stream struct {
	grpc.ClientStream
	conn   *conn
	ctx    context.Context
	method string
	writes bool
}

func (s *stream) RecvMsg(message any) error {
	err := s.ClientStream.RecvMsg(message)
	if err == nil || err == io.EOF {
		return err
	}
	trailer := s.Trailer()
	if s.method == pb.PipelineService_Pipeline_FullMethodName {
		delete(trailer, "warmside-outcome") // It says nothing about the calls that are still unanswered.
	}
	return s.conn.explain(s.ctx, err, trailer, s.writes)
}
