package warmside

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// The kinds of failure, for [errors.Is]. Only ErrOutcomeUnknown leaves open whether a write happened.
var (
	// ErrMiss means that the key has no value.
	ErrMiss = errors.New("warmside: cache miss")
	// ErrWrongType means that the key's value does not fit the type that it was read as.
	ErrWrongType = errors.New("warmside: wrong type")
	// ErrClosed means that the client or the file has been closed. It is also an [fs.ErrClosed].
	ErrClosed = refine(fs.ErrClosed, "closed")
	// ErrInvalidArgument means that the call is wrong, and will be wrong again.
	ErrInvalidArgument = errors.New("warmside: invalid argument")
	// ErrNotFound means that there is no such file. It is also an [fs.ErrNotExist].
	ErrNotFound = refine(fs.ErrNotExist, "not found")
	// ErrPermissionDenied means that the token lacks the right, or that the origin refuses.
	// It is also an [fs.ErrPermission].
	ErrPermissionDenied = refine(fs.ErrPermission, "permission denied")
	// ErrRequestMismatch means that an idempotency key was used before, for another request.
	ErrRequestMismatch = errors.New("warmside: request mismatch")
	// ErrDamaged means that data no longer has its digest.
	ErrDamaged = errors.New("warmside: damaged")

	// ErrUnavailable means that a part of the system is down or too slow.
	ErrUnavailable = errors.New("warmside: unavailable")
	// ErrOutcomeUnknown is an ErrUnavailable for a write that may have been applied, and so was not retried.
	ErrOutcomeUnknown = refine(ErrUnavailable, "outcome unknown")
	// ErrPathUnavailable is an ErrUnavailable for one file, while the origin answers for others.
	ErrPathUnavailable = refine(ErrUnavailable, "path unavailable")

	// ErrConflict means that another caller holds the thing, or changed it first.
	ErrConflict = errors.New("warmside: conflict")
	// ErrLockLost is an ErrConflict for a lock that another caller may hold by now.
	ErrLockLost = refine(ErrConflict, "lock lost")
	// ErrBlocked is an ErrConflict for an idempotency key whose worker stopped, and may have done the work.
	ErrBlocked = refine(ErrConflict, "blocked")
	// ErrReleased is an ErrConflict for an idempotency key that was released, and is remembered.
	ErrReleased = refine(ErrConflict, "released")

	// ErrLimitReached means that a budget is used up. [Error.RetryAfter] may say for how long.
	ErrLimitReached = errors.New("warmside: limit reached")
	// ErrOverloaded is an ErrLimitReached from a sidecar or a server with too many calls in flight.
	ErrOverloaded = refine(ErrLimitReached, "overloaded")
	// ErrCoolingDown is an ErrLimitReached for a computation that failed recently.
	ErrCoolingDown = refine(ErrLimitReached, "cooling down")
)

// errUnexpected is the kind of a status that the contract does not name.
var errUnexpected = errors.New("warmside: unexpected failure")

// A refinement is a kind of failure that is a special case of another.
type refinement struct {
	base error
	name string
}

func refine(base error, name string) error { return &refinement{base, name} }
func (r *refinement) Error() string        { return "warmside: " + r.name }
func (r *refinement) Unwrap() error        { return r.base }

// An Error is a call that failed. It wraps its kind, and the context's error if that ended the call.
type Error struct {
	// RetryAfter is the time until a budget is renewed or a cooldown ends, or 0 if that is not known.
	RetryAfter time.Duration

	kind   error
	cause  error
	peer   string // Set if the message is the transport's, which does not say whom it called.
	status *status.Status

	isStarting bool // The sidecar is starting or restarting, and has not begun the call.
}

// Error returns the kind and the service's message.
func (e *Error) Error() string {
	if e.peer != "" {
		return fmt.Sprintf("%v: %s: %s", e.kind, e.peer, e.status.Message())
	}
	return fmt.Sprintf("%v: %s", e.kind, e.status.Message())
}

// Is reports whether target is the kind of the failure, or the base of that kind.
func (e *Error) Is(target error) bool { return errors.Is(e.kind, target) }

// Unwrap returns the error that interrupted the call, if there is one.
func (e *Error) Unwrap() error { return e.cause }

// GRPCStatus returns the call's status, for [status.Code].
func (e *Error) GRPCStatus() *status.Status { return e.status }

var kindByCode = map[codes.Code]error{
	codes.Unavailable:        ErrUnavailable,
	codes.DeadlineExceeded:   ErrUnavailable,
	codes.Canceled:           ErrUnavailable,
	codes.InvalidArgument:    ErrInvalidArgument,
	codes.NotFound:           ErrNotFound,
	codes.Aborted:            ErrConflict,
	codes.FailedPrecondition: ErrRequestMismatch,
	codes.DataLoss:           ErrDamaged,
	codes.ResourceExhausted:  ErrLimitReached,
	codes.PermissionDenied:   ErrPermissionDenied,
	codes.Unauthenticated:    ErrPermissionDenied,
}

// kindByTrailer has the kinds that share a status with their base.
var kindByTrailer = map[string]error{
	"lock-lost":        ErrLockLost,
	"blocked":          ErrBlocked,
	"released":         ErrReleased,
	"overloaded":       ErrOverloaded,
	"path-unavailable": ErrPathUnavailable,
}

// translate turns a gRPC error into an Error. sentWrite says that the call is a write that may have reached the service.
func translate(err error, trailer metadata.MD, sentWrite bool) *Error {
	e := &Error{kind: errUnexpected, status: status.Convert(err)}
	if kind, ok := kindByCode[e.status.Code()]; ok {
		e.kind = kind
	}
	for _, name := range trailer["warmside-error"] {
		if kind, ok := kindByTrailer[name]; ok {
			e.kind = kind
		}
	}
	e.isStarting = slices.Contains(trailer["warmside-error"], "starting")
	refused := slices.Contains(trailer["warmside-outcome"], "not-applied")
	if sentWrite && !refused && (e.kind == ErrUnavailable || e.kind == errUnexpected) {
		e.kind = ErrOutcomeUnknown
	}
	for _, text := range trailer["warmside-retry-after"] {
		if seconds, err := strconv.ParseFloat(text, 64); err == nil {
			e.RetryAfter = time.Duration(seconds * float64(time.Second))
		}
	}
	if e.status.Code() == codes.DeadlineExceeded {
		e.cause = context.DeadlineExceeded // The service may notice before the context does.
	}
	return e
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalidArgument, fmt.Errorf(format, args...))
}
