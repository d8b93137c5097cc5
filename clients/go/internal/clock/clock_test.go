package clock

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestNowIsNeverAheadOrFarBehind(t *testing.T) {
	for range 50_000 {
		if before, now, after := Exact(), Now(), Exact(); now+MaxLag < before || now > after {
			t.Fatalf("Now() = %v, between %v and %v", now, before, after)
		}
	}
}

func TestAnchorIsDroppedAfterASuspend(t *testing.T) {
	a := anchor{wall: 1e18, exact: time.Hour}
	for _, c := range []struct {
		name          string
		elapsed, wall time.Duration
		trusted       bool
	}{
		{"both clocks move alike", time.Millisecond, time.Millisecond, true},
		{"a suspend", time.Millisecond, time.Minute, false},
		{"a short suspend", time.Millisecond, 2 * time.Millisecond, false},
		{"the wall clock is set back", time.Millisecond, -time.Minute, false},
		{"an old anchor", time.Second, time.Second, false},
		{"an anchor from later", -time.Millisecond, -time.Millisecond, false},
	} {
		now, trusted := a.extend(c.elapsed, a.wall+int64(c.wall))
		if trusted != c.trusted || (trusted && now != a.exact+c.elapsed) {
			t.Errorf("%s: got %v, %v", c.name, now, trusted)
		}
	}
}

func TestFakeTimeDoesNotStopTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		later := Now() + time.Millisecond
		for Exact() < later {
		}
		if now := Now(); now < later {
			t.Errorf("Now() = %v, want at least %v", now, later)
		}
	})
}
