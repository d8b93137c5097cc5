package warmside

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "warmside/gen/warmside/v1"
)

// An EntryOption describes the entry that a call stores.
type EntryOption func(*entryOptions)

type entryOptions struct {
	ttl         *time.Duration
	forever     bool
	tags        []string
	replaceTags bool
	cost        float64
}

// neverSeconds is 9999-01-01T00:00:00Z in Unix time: on the wire, the expiry of an entry that never expires.
const neverSeconds = 253370764800

// TTL makes the entry expire after d, which is at least 1 ms. Without it, the namespace's default applies.
func TTL(d time.Duration) EntryOption {
	return func(o *entryOptions) { o.ttl, o.forever = &d, false }
}

// Forever makes the entry never expire. A namespace with a maximum TTL refuses it.
func Forever() EntryOption { return func(o *entryOptions) { o.ttl, o.forever = nil, true } }

// Tags gives the entry at most 32 tags, for [Client.Invalidate].
func Tags(tags ...string) EntryOption {
	return func(o *entryOptions) { o.tags, o.replaceTags = append(o.tags, tags...), true }
}

// Cost records what computing the value has cost, in any unit. Each hit counts it as saved.
func Cost(cost float64) EntryOption { return func(o *entryOptions) { o.cost = cost } }

// Fenced returns a view of the client whose writes fail with [ErrLockLost] unless the token still holds its lock.
// Only a durable namespace takes such writes. The view shares the connection, so closing it closes c.
func (c *Client) Fenced(token uint64) *Client {
	view := *c
	view.fence = &token
	return &view
}

// Set stores a value. Once it has returned, no host serves the old one.
func (c *Client) Set(ctx context.Context, key string, value any, opts ...EntryOption) error {
	_, err := c.set(ctx, key, value, opts, func(*pb.SetRequest) {})
	return err
}

// Add stores a value unless the key has one, and reports whether it did.
func (c *Client) Add(ctx context.Context, key string, value any, opts ...EntryOption) (bool, error) {
	return c.set(ctx, key, value, opts, func(r *pb.SetRequest) { r.Condition = &pb.SetRequest_IfAbsent{IfAbsent: true} })
}

// CompareAndSet stores a value if the key's [Entry] has this version, and reports whether it did.
// Version 0 stands for no entry. The entry keeps its expiry and its tags, unless the options give new ones.
// [Tags] with no arguments removes the tags.
func (c *Client) CompareAndSet(ctx context.Context, key string, version uint64, value any, opts ...EntryOption) (bool, error) {
	return c.set(ctx, key, value, opts, func(r *pb.SetRequest) { r.Condition = &pb.SetRequest_IfVersion{IfVersion: version} })
}

func (c *Client) set(ctx context.Context, key string, value any, opts []EntryOption, condition func(*pb.SetRequest)) (bool, error) {
	request, err := c.newSetRequest(key, opts)
	if err != nil {
		return false, err
	}
	if request.Value, err = encode(value); err != nil {
		return false, err
	}
	condition(request)
	reply, err := c.values.Set(ctx, request)
	return reply.GetStored(), err
}

// SetMany stores any number of values, in as few calls as it can. It is not atomic: after an error, some may be stored.
func (c *Client) SetMany(ctx context.Context, values map[string]any, opts ...EntryOption) error {
	var batches []*pb.SetManyRequest
	var batch *pb.SetManyRequest
	var batchBytes int
	for _, key := range slices.Sorted(maps.Keys(values)) {
		single, err := c.newSetRequest(key, opts)
		if err != nil {
			return err
		}
		item := &pb.Item{Key: key, Tags: single.Tags, Computation: single.Computation}
		if ttl := single.GetTtl(); ttl != nil {
			item.Expiry = &pb.Item_Ttl{Ttl: ttl}
		} else if at := single.GetExpireTime(); at != nil {
			item.Expiry = &pb.Item_ExpireTime{ExpireTime: at}
		}
		if item.Value, err = encode(values[key]); err != nil {
			return fmt.Errorf("%w (key %q)", err, key)
		}
		size := proto.Size(item)
		if batch == nil || len(batch.Items) == maxBatchKeys || batchBytes+size > maxBatchBytes {
			batch, batchBytes = &pb.SetManyRequest{Namespace: c.namespace, FencingToken: single.FencingToken}, 0
			batches = append(batches, batch)
		}
		batch.Items = append(batch.Items, item)
		batchBytes += size
	}
	for _, batch := range batches {
		if _, err := c.values.SetMany(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// Delete removes any number of keys from every host, and returns how many of them had a value.
func (c *Client) Delete(ctx context.Context, keys ...string) (int, error) {
	fence, err := c.checkWrite("key", keys...)
	if err != nil {
		return 0, err
	}
	deleted := 0
	for batch := range slices.Chunk(distinct(keys), maxBatchKeys) {
		reply, err := c.values.DeleteMany(ctx, &pb.DeleteManyRequest{Namespace: c.namespace, Keys: batch, FencingToken: fence})
		if err != nil {
			return deleted, err
		}
		deleted += int(reply.GetDeleted())
	}
	return deleted, nil
}

// Invalidate removes every entry that has one of the tags, from every host.
func (c *Client) Invalidate(ctx context.Context, tags ...string) error {
	fence, err := c.checkWrite("tag", tags...)
	if err != nil {
		return err
	}
	_, err = c.values.Invalidate(ctx, &pb.InvalidateRequest{Namespace: c.namespace, Tags: tags, FencingToken: fence})
	return err
}

// newSetRequest checks the key and the options, and returns a request that lacks only the value.
func (c *Client) newSetRequest(key string, opts []EntryOption) (*pb.SetRequest, error) {
	var o entryOptions
	for _, apply := range opts {
		apply(&o)
	}
	fence, err := c.checkWrite("key", key)
	if err != nil {
		return nil, err
	}
	request := &pb.SetRequest{Namespace: c.namespace, Key: key, Tags: distinct(o.tags), ReplaceTags: o.replaceTags, FencingToken: fence}
	if len(request.Tags) > maxTags {
		return nil, invalid("an entry has at most %d tags, but this has %d", maxTags, len(request.Tags))
	}
	if err := checkNames("tag", request.Tags...); err != nil {
		return nil, err
	}
	if o.ttl != nil {
		if *o.ttl < time.Millisecond || *o.ttl > maxTTL {
			return nil, invalid("a TTL lies between 1 ms and 100 years, but this is %v", *o.ttl)
		}
		request.Expiry = &pb.SetRequest_Ttl{Ttl: durationpb.New(*o.ttl)}
	}
	if o.forever {
		request.Expiry = &pb.SetRequest_ExpireTime{ExpireTime: &timestamppb.Timestamp{Seconds: neverSeconds}}
	}
	if !(o.cost >= 0 && o.cost <= maxCost) {
		return nil, invalid("a cost lies between 0 and %g, but this is %g", maxCost, o.cost)
	}
	if o.cost > 0 {
		request.Computation = &pb.Computation{Cost: o.cost}
	}
	return request, nil
}

// checkWrite checks the names in a write, and returns its fencing token, or 0.
func (c *Client) checkWrite(what string, names ...string) (fence uint64, err error) {
	if c.fence != nil {
		if fence = *c.fence; fence == 0 {
			return 0, invalid("a fencing token is never 0") // On the wire, 0 would turn the fence off.
		}
	}
	return fence, checkNames(what, names...)
}

// distinct returns the names in order, without repeats.
func distinct(names []string) []string {
	seen := make(map[string]bool, len(names))
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		repeated := seen[name]
		seen[name] = true
		return repeated
	})
}
