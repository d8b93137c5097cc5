// Package warmside is the Go client of Warmside, a cache with a sidecar on every host.
//
// On Linux, a [Client] reads hits straight from the sidecar's shared memory. All else is a gRPC call.
//
// # Values
//
// A []byte is stored as bytes, a string as text, and anything else as JSON, by the rules of [encoding/json].
// There are these differences, so that every reader gets what was stored:
//
//   - A []byte inside JSON data stays bytes, and does not become Base64 text.
//   - A number that is read into an interface is a [encoding/json.Number], so that 64-bit integers survive.
//   - Text that is not valid UTF-8 is refused.
//   - Data in a field that JSON leaves out, such as an unexported one, is refused, unless the field has the tag
//     warmside:"-".
//   - A value that would leave a field empty is an [ErrWrongType], unless the field has omitempty or omitzero.
//
// # Errors
//
// Test errors with [errors.Is]. A call tries again through a restart of the sidecar, but a write that may have
// been applied is not repeated: it fails with [ErrOutcomeUnknown].
package warmside

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/table"
)

// Options configure a [Client]. The zero value finds this host's sidecar.
type Options struct {
	// Address is a sidecar's run folder, or a server's HOST:PORT.
	// The default is $WARMSIDE_ADDRESS, or else the run folder of `warmside up`.
	Address string
	// Namespace is the namespace of keys and locks. The default is "default".
	Namespace string
	// Timeout limits a call whose context has no deadline. The default is 10 s.
	// A write can wait one lease, 3 s by default, for a dead host.
	Timeout time.Duration
	// Token is for a server that needs one. The default is $WARMSIDE_TOKEN, or the content of $WARMSIDE_TOKEN_FILE,
	// or else the private token of this user's `warmside up` at that address.
	Token string
	// TLS is for a server that has it. The default is made from $WARMSIDE_TLS_CA, $WARMSIDE_TLS_CERT and
	// $WARMSIDE_TLS_KEY, if any of them is set.
	// With a sidecar's address, Token and TLS are an error, because an app has the rights of its sidecar.
	TLS *tls.Config
	// Logger gets a warning for each result that [GetOrCompute] could not store. The default is [slog.Default].
	Logger *slog.Logger
}

// A Client uses one namespace of the cache. It is safe for concurrent use, and meant to be kept.
type Client struct {
	namespace string
	fence     *uint64
	logger    *slog.Logger
	table     *table.Reader // nil for a server.
	conn      *conn
	end       context.CancelCauseFunc
	lastDown  *atomic.Pointer[time.Time] // When a claim last found nobody to call.

	values  pb.ValueServiceClient
	compute pb.ComputeServiceClient
	locks   pb.LockServiceClient
	slots   pb.SlotServiceClient
	files   pb.FileServiceClient
}

// New returns a client. It connects at its first call, so the sidecar need not be running yet.
func New(opts Options) (*Client, error) {
	namespace := cmp.Or(opts.Namespace, "default")
	if !namespacePattern.MatchString(namespace) {
		return nil, invalid("a namespace has 1 to 64 ASCII letters, digits or _.:- but got %.80q", namespace)
	}
	if opts.Timeout < 0 {
		return nil, invalid("the timeout %v is negative", opts.Timeout)
	}
	to, err := parseAddress(opts.Address)
	if err != nil {
		return nil, err
	}
	channel, err := newChannel(to, opts)
	if err != nil {
		return nil, err
	}
	life, end := context.WithCancelCause(context.Background())
	conn := &conn{channel: channel, address: to.name, isSidecar: to.isSidecar, timeout: cmp.Or(opts.Timeout, 10*time.Second), life: life}
	c := &Client{
		namespace: namespace,
		logger:    opts.Logger,
		conn:      conn,
		end:       end,
		lastDown:  new(atomic.Pointer[time.Time]),
		values:    pb.NewValueServiceClient(conn),
		compute:   pb.NewComputeServiceClient(conn),
		locks:     pb.NewLockServiceClient(conn),
		slots:     pb.NewSlotServiceClient(conn),
		files:     pb.NewFileServiceClient(conn),
	}
	if to.isSidecar {
		c.table = table.NewReader(to.name, namespace)
	}
	return c, nil
}

// Namespace returns the name of the client's namespace.
func (c *Client) Namespace() string { return c.namespace }

// Conn returns the connection, for the stubs in warmside/gen/warmside/v1.
// Their calls get the client's timeout, retries and errors, but not its namespace.
func (c *Client) Conn() grpc.ClientConnInterface { return c.conn }

// Close hangs up, and lets go of the shared memory. Calls in flight and later calls fail with [ErrClosed].
// A lock that is still held expires after its TTL. Closing again does nothing.
func (c *Client) Close() error {
	c.end(ErrClosed)
	if c.table != nil {
		c.table.Close()
	}
	_ = c.conn.channel.Close() // It fails only if it is closed already.
	return nil
}
