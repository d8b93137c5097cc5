package warmside

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/clock"
)

func newClient(t *testing.T, address string) *Client {
	t.Helper()
	c, err := New(Options{Address: address})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func TestAddresses(t *testing.T) {
	folder := t.TempDir()
	t.Setenv("WARMSIDE_ADDRESS", "elsewhere:1")
	for text, want := range map[string]address{
		"":                                 {"elsewhere:1", false},
		"[::1]:7400":                       {"[::1]:7400", false},
		folder:                             {folder, true},
		"unix://" + folder + "/fast.sock":  {folder, true},
		"unix:" + folder + "/sidecar.sock": {folder, true},
	} {
		if got, err := parseAddress(text); got != want {
			t.Errorf("parseAddress(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	for _, opts := range []Options{
		{Address: "host:port"}, {Address: "host:70000"}, {Address: ":1"}, {Address: "http://host:1"},
		{Address: filepath.Join(t.TempDir(), strings.Repeat("x", 100))},
		{Address: "localhost:1", Token: "two\nlines"}, {Namespace: "a b"}, {Timeout: -1},
	} {
		if _, err := New(opts); !errors.Is(err, ErrInvalidArgument) {
			t.Errorf("New(%+v): %v", opts, err)
		}
	}
	for _, name := range []string{"WARMSIDE_TOKEN_FILE", "WARMSIDE_TLS_CA", "WARMSIDE_TLS_CERT"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("WARMSIDE_TOKEN", "")
			t.Setenv(name, filepath.Join(t.TempDir(), "absent"))
			if _, err := New(Options{Address: "localhost:1"}); !errors.Is(err, ErrInvalidArgument) {
				t.Error(err)
			}
		})
	}
}

func TestBadArgumentsNeedNoSidecar(t *testing.T) {
	ctx, c := t.Context(), newClient(t, t.TempDir())
	second := func(_ any, err error) error { return err }
	compute := func(context.Context) (int, error) { return 1, nil }
	work := func(context.Context, uint64) error { return nil }
	for i, err := range []error{
		second(Get[any](ctx, c, "")),
		second(GetEntry[any](ctx, c, "\xff")),
		second(GetMany[any](ctx, c, "k", strings.Repeat("k", 1025))),
		c.Set(ctx, "k", 1, TTL(0)),
		c.Set(ctx, "k", 1, Tags("")),
		c.Set(ctx, "k", 1, Tags(strings.Split("abcdefghijklmnopqrstuvwxyz0123456", "")...)),
		c.Set(ctx, "k", 1, Cost(math.NaN())),
		c.SetMany(ctx, map[string]any{"a": 1, "b": "\xff"}),
		c.Fenced(0).Set(ctx, "k", 1),
		c.Invalidate(ctx, "\xff"),
		second(c.Delete(ctx, "")),
		second(GetOrCompute(ctx, c, "", compute)),
		second(GetOrCompute(ctx, c, "k", compute, TTL(-time.Second))),
		second(GetOrCompute[int](ctx, c, "k", nil)),
		c.WithLock(ctx, "k", LockOptions{TTL: time.Millisecond}, work),
		c.WithLock(ctx, "k", LockOptions{Wait: -1}, work),
		second(c.AcquireSlot(ctx, "", SlotOptions{})),
		second(c.Open(ctx, "")),
	} {
		if !errors.Is(err, ErrInvalidArgument) {
			t.Errorf("call %d: %v", i, err)
		}
	}
}

// An answer is how a scripted server ends one call.
type answer func(grpc.ServerStream) error

func lost(grpc.ServerStream) error { return status.Error(codes.Unavailable, "lost") }

func refusal(code codes.Code, kind string) answer {
	return func(s grpc.ServerStream) error {
		s.SetTrailer(metadata.Pairs("warmside-outcome", "not-applied", "warmside-error", kind))
		return status.Error(code, "refused")
	}
}

// scripted returns a client of a server that expects exactly these calls.
func scripted(t *testing.T, answers ...answer) *Client {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var calls atomic.Int64
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, s grpc.ServerStream) error {
		return answers[min(int(calls.Add(1)), len(answers))-1](s)
	}))
	go server.Serve(listener)
	t.Cleanup(func() {
		if server.Stop(); int(calls.Load()) != len(answers) {
			t.Errorf("%d calls, want %d", calls.Load(), len(answers))
		}
	})
	return newClient(t, listener.Addr().String())
}

func TestRetries(t *testing.T) {
	ctx, final := t.Context(), refusal(codes.Aborted, "")
	check := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	check(scripted(t, lost).Set(ctx, "k", 1), ErrOutcomeUnknown)
	check(scripted(t, refusal(codes.Unavailable, ""), final).Set(ctx, "k", 1), ErrConflict)
	_, err := Get[any](ctx, scripted(t, lost, final), "k")
	check(err, ErrConflict)
	_, err = scripted(t, refusal(codes.Unavailable, "path-unavailable")).Open(ctx, "f")
	check(err, ErrPathUnavailable)

	// These refusals do not hide that an earlier attempt may have counted.
	for _, then := range []answer{refusal(codes.ResourceExhausted, "overloaded"), refusal(codes.PermissionDenied, "")} {
		_, err = scripted(t, lost, then, then).AcquireSlot(ctx, "kim", SlotOptions{}) // The third is its withdrawal.
		check(err, ErrOutcomeUnknown)
	}
}

func TestAnInterruptedWriteMayHaveBeenApplied(t *testing.T) {
	for _, cause := range []error{context.Canceled, ErrClosed} {
		ctx, cancel := context.WithCancel(t.Context())
		arrived, result := make(chan struct{}), make(chan error)
		c := scripted(t, func(s grpc.ServerStream) error {
			close(arrived)
			<-s.Context().Done()
			return nil
		})
		go func() { result <- c.Set(ctx, "k", 1) }()
		if <-arrived; cause == ErrClosed {
			c.Close()
		}
		cancel()
		if err := <-result; !errors.Is(err, ErrOutcomeUnknown) || !errors.Is(err, cause) {
			t.Errorf("got %v, want an unknown outcome from %v", err, cause)
		}
	}
}

func TestAFileIsResumedButNeverDamaged(t *testing.T) {
	stat := func(s grpc.ServerStream) error {
		return s.SendMsg(&pb.StatResponse{Status: &pb.FileStatus{File: &pb.FileInfo{Size: 6}}})
	}
	// Each stream sends two bytes, with the checksum of summed, and then breaks.
	piece := func(summed string) answer {
		return func(s grpc.ServerStream) error {
			var request pb.ReadRequest
			if err := s.RecvMsg(&request); err != nil {
				return err
			}
			data := []byte("abcdef")[request.Offset:][:2]
			return cmp.Or(s.SendMsg(&pb.ReadResponse{Data: data, Offset: request.Offset, Checksum: xxh3.HashString(summed)}), lost(s))
		}
	}
	file, err := scripted(t, stat, piece("ab"), piece("cd"), piece("other")).Open(t.Context(), "f")
	if err != nil {
		t.Fatal(err)
	}
	got := make([]byte, 6)
	if n, err := file.ReadAt(got, 0); string(got[:n]) != "abcd" || !errors.Is(err, ErrDamaged) {
		t.Errorf("got %q, %v", got[:n], err)
	}
}

func TestALapsedLockShowsBeforeAnyTimerRuns(t *testing.T) {
	inner, cancel := context.WithCancelCause(t.Context())
	l := &lease{onLoss: cancel}
	l.sureUntil.Store(int64(clock.Exact() + time.Hour))
	ctx := lockContext{inner, l}
	if err := ctx.Err(); err != nil {
		t.Fatal(err)
	}
	l.sureUntil.Store(int64(clock.Exact()))
	if ctx.Err() == nil || !errors.Is(context.Cause(ctx), ErrLockLost) {
		t.Errorf("the cause is %v", context.Cause(ctx))
	}
}

func TestWithNoSidecar(t *testing.T) {
	folder := t.TempDir()
	c := newClient(t, folder)
	ctx, cancel := context.WithTimeout(t.Context(), 350*time.Millisecond)
	defer cancel()
	err := c.Set(ctx, "k", 1)
	if !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrOutcomeUnknown) || !strings.Contains(err.Error(), folder) {
		t.Errorf("Set: %v", err)
	}
	for range 3 {
		if got, err := GetOrCompute(t.Context(), c, "k", func(context.Context) (int, error) { return 7, nil }); got != 7 || err != nil {
			t.Errorf("GetOrCompute = %v, %v", got, err)
		}
	}
}
