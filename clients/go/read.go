package warmside

import (
	"context"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	pb "warmside/gen/warmside/v1"
	"warmside/internal/table"
)

// An Entry is a value and what is known about it.
type Entry[T any] struct {
	Value T
	// Version names the write, for [Client.CompareAndSet]. It is never 0, but a later write's may be smaller.
	Version uint64
	// Source is the tier that answered: "memory", "disk", "redis" or "postgres".
	Source string
	// SHA256 is the value's digest, in hex.
	SHA256 string
	Tags   []string

	CreatedAt time.Time
	// ExpiresAt is the zero time if the entry never expires.
	ExpiresAt time.Time

	// ComputeTime and Cost are what each hit saves. They are 0 unless the write recorded them.
	ComputeTime time.Duration
	Cost        float64
}

// Get returns the key's value, which the caller may keep and change.
// It fails with [ErrMiss] if there is none, and with [ErrWrongType] if the value does not fit T.
func Get[T any](ctx context.Context, c *Client, key string) (T, error) {
	payload, kind := c.lookup(ctx, nil, key, nil)
	if kind == 0 {
		entry, err := c.fetch(ctx, key)
		if err != nil {
			var zero T
			return zero, err
		}
		kind, payload = split(entry.GetValue())
	}
	return decode[T](kind, payload)
}

// AppendBytes is [Get] for bytes, which it appends to dst. If dst has room, a hit of up to 32 KiB allocates nothing.
// With an error, it returns dst.
func (c *Client) AppendBytes(ctx context.Context, dst []byte, key string) ([]byte, error) {
	extended, kind := c.lookup(ctx, dst, key, nil)
	if kind == 0 {
		entry, err := c.fetch(ctx, key)
		if err != nil {
			return dst, err
		}
		var payload []byte
		kind, payload = split(entry.GetValue())
		extended = append(dst, payload...)
	}
	if kind != table.Bytes {
		return dst, errNotBytes
	}
	return extended, nil
}

// GetEntry is [Get] with the entry's version, tags, times and source.
func GetEntry[T any](ctx context.Context, c *Client, key string) (Entry[T], error) {
	var details table.Details
	payload, kind := c.lookup(ctx, nil, key, &details)
	entry := new(pb.Entry)
	if kind != 0 && proto.Unmarshal(details.Entry, entry) == nil {
		entry.Source = pb.Tier_TIER_MEMORY
		entry.Computation = &pb.Computation{Seconds: details.Seconds, Cost: details.Cost}
	} else {
		var err error
		if entry, err = c.fetch(ctx, key); err != nil {
			return Entry[T]{}, err
		}
		kind, payload = split(entry.GetValue())
	}
	value, err := decode[T](kind, payload)
	if err != nil {
		return Entry[T]{}, err
	}
	var expiresAt time.Time
	if at := entry.GetExpireTime(); at.GetSeconds() < neverSeconds {
		expiresAt = at.AsTime()
	}
	return Entry[T]{
		Value:       value,
		Version:     entry.GetVersion(),
		Source:      strings.ToLower(strings.TrimPrefix(entry.GetSource().String(), "TIER_")),
		SHA256:      entry.GetSha256(),
		Tags:        entry.GetTags(),
		CreatedAt:   entry.GetCreateTime().AsTime(),
		ExpiresAt:   expiresAt,
		ComputeTime: time.Duration(entry.GetComputation().GetSeconds() * float64(time.Second)),
		Cost:        entry.GetComputation().GetCost(),
	}, nil
}

// GetMany returns the values of any number of keys, and leaves out the missing ones.
// It is not a snapshot: each key is read separately.
func GetMany[T any](ctx context.Context, c *Client, keys ...string) (map[string]T, error) {
	if err := checkNames("key", keys...); err != nil {
		return nil, err
	}
	values := make(map[string]T, len(keys))
	keep := func(key string, kind table.Kind, payload []byte) (err error) {
		if values[key], err = decode[T](kind, payload); err != nil {
			return fmt.Errorf("%w (key %q)", err, key)
		}
		return nil
	}
	var wanted []string
	for _, key := range distinct(keys) {
		if payload, kind := c.lookup(ctx, nil, key, nil); kind == 0 {
			wanted = append(wanted, key)
		} else if err := keep(key, kind, payload); err != nil {
			return nil, err
		}
	}
	for len(wanted) > 0 {
		n := min(len(wanted), maxBatchKeys)
		reply, err := c.values.GetMany(ctx, &pb.GetManyRequest{Namespace: c.namespace, Keys: wanted[:n]})
		if err != nil {
			return nil, err
		}
		for _, entry := range reply.GetEntries() {
			kind, payload := split(entry.GetValue())
			if err := keep(entry.GetKey(), kind, payload); err != nil {
				return nil, err
			}
		}
		wanted = append(wanted[n:], reply.GetDeferredKeys()...)
	}
	return values, nil
}

// lookup appends the value in shared memory to dst. On a miss, the kind is 0.
// A bad key, an ended context and a closed client are misses too, so the call that follows reports them.
func (c *Client) lookup(ctx context.Context, dst []byte, key string, details *table.Details) ([]byte, table.Kind) {
	if c.table == nil || ctx.Err() != nil {
		return dst, 0
	}
	return c.table.Append(dst, key, details)
}

// fetch reads a key by gRPC.
func (c *Client) fetch(ctx context.Context, key string) (*pb.Entry, error) {
	if err := checkNames("key", key); err != nil {
		return nil, err
	}
	reply, err := c.values.Get(ctx, &pb.GetRequest{Namespace: c.namespace, Key: key})
	if err != nil {
		return nil, err
	}
	if reply.GetEntry() == nil {
		return nil, ErrMiss
	}
	return reply.GetEntry(), nil
}
