package warmside

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"time"

	pb "warmside/gen/warmside/v1"
)

// A Slot is a holder's state in the fleet's pool of streams. With neither field set, the holder has nothing.
type Slot struct {
	// Granted means that the holder has a slot.
	Granted bool
	// Position is the holder's place in the queue, from 1, or else 0.
	Position int
}

// SlotOptions configure [Client.AcquireSlot].
type SlotOptions struct {
	// Holder names the slot, for a user who may have several. The default is the user.
	Holder string
	// Wait is how long to wait in the queue. The default is not to wait.
	Wait time.Duration
}

// AcquireSlot takes a slot, or else, after opts.Wait, returns a place in the queue. Release either. A holder never
// has two. After an error, it has only what it had before. If the queue is full, it fails with [ErrLimitReached].
func (c *Client) AcquireSlot(ctx context.Context, user string, opts SlotOptions) (Slot, error) {
	holder := cmp.Or(opts.Holder, user)
	if err := cmp.Or(checkNames("user", user), checkNames("holder", holder)); err != nil {
		return Slot{}, err
	}
	if opts.Wait < 0 {
		return Slot{}, invalid("the wait %v is negative", opts.Wait)
	}
	request := &pb.AcquireSlotRequest{User: user, Holder: holder, RequestId: rand.Text()}
	reply, err := c.slots.AcquireSlot(ctx, request)
	slot, mayHold := slotOf(reply.GetSlot()), err == nil || errors.Is(err, ErrOutcomeUnknown)
	if slot.Position > 0 && opts.Wait > 0 {
		slot, err = c.waitInQueue(ctx, holder, slot, opts.Wait)
	}
	if err == nil || !mayHold {
		return slot, err
	}
	c.conn.withdraw(ctx, func(ctx context.Context) error {
		_, err := c.slots.ReleaseSlot(ctx, &pb.ReleaseSlotRequest{Holder: holder, WithdrawnId: request.RequestId})
		return err
	})
	return Slot{}, err
}

// waitInQueue returns the holder's state once it has left the queue, or after wait.
func (c *Client) waitInQueue(ctx context.Context, holder string, slot Slot, wait time.Duration) (Slot, error) {
	// A timer and not a deadline, so that only this side ends the wait.
	waitCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(wait, cancel).Stop()
	for {
		err := c.followQueue(waitCtx, holder, &slot)
		if errors.Is(err, ErrUnavailable) && c.conn.pause(waitCtx, retryPause) {
			continue // The place outlasts a restart.
		}
		if err == nil || slot.Position == 0 {
			return slot, nil
		}
		if stop := c.conn.interruption(ctx); stop != nil || waitCtx.Err() != nil {
			return slot, stop
		}
		return slot, err
	}
}

// followQueue updates slot until the holder has left the queue.
func (c *Client) followQueue(ctx context.Context, holder string, slot *Slot) error {
	stream, err := c.slots.AwaitSlot(ctx, &pb.AwaitSlotRequest{Holder: holder})
	if err != nil {
		return err
	}
	for {
		message, err := stream.Recv()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		*slot = slotOf(message.GetSlot())
	}
}

// RenewSlot keeps a slot or a place for another 60 minutes, and returns the holder's state.
func (c *Client) RenewSlot(ctx context.Context, holder string) (Slot, error) {
	if err := checkNames("holder", holder); err != nil {
		return Slot{}, err
	}
	reply, err := c.slots.RenewSlot(ctx, &pb.RenewSlotRequest{Holder: holder})
	return slotOf(reply.GetSlot()), err
}

// ReleaseSlot frees the holder's slot or place, and reports whether it had one.
func (c *Client) ReleaseSlot(ctx context.Context, holder string) (bool, error) {
	if err := checkNames("holder", holder); err != nil {
		return false, err
	}
	reply, err := c.slots.ReleaseSlot(ctx, &pb.ReleaseSlotRequest{Holder: holder})
	return reply.GetReleased(), err
}

func slotOf(state *pb.SlotState) Slot {
	return Slot{Granted: state.GetGranted(), Position: int(state.GetPosition())}
}
