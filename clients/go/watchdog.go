package warmside

import (
	"context"
	"errors"
	"fmt"
	"time"
)

var errSilent = refine(ErrUnavailable, "no answer")

// A watchdog ends a stream that has sent nothing for too long.
type watchdog struct {
	ctx    context.Context // For the stream.
	cancel context.CancelCauseFunc
	timer  *time.Timer
	limit  time.Duration
}

func (c *conn) newWatchdog(ctx context.Context, limit time.Duration) *watchdog {
	w := &watchdog{limit: limit}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(limit, func() {
		w.cancel(fmt.Errorf("%w: %s sent nothing for %v", errSilent, c.address, limit))
	})
	return w
}

// feed notes that a message has arrived.
func (w *watchdog) feed() { w.timer.Reset(w.limit) }

// disarm lets the stream stay open without messages.
func (w *watchdog) disarm() { w.timer.Stop() }

// hangUp ends the stream.
func (w *watchdog) hangUp() {
	w.disarm()
	w.cancel(nil)
}

// blame replaces the stream's error if the watchdog has caused it.
func (w *watchdog) blame(err error) error {
	if cause := context.Cause(w.ctx); errors.Is(cause, errSilent) {
		return cause
	}
	return err
}
