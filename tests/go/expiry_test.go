package tests

import (
	"testing"
	"time"

	"warmside"
)

func TestForeverNeverExpires(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	check(t, c.Set(ctx, "one", 1, warmside.Forever()))
	check(t, c.SetMany(ctx, map[string]any{"many": 1}, warmside.Forever()))
	python(t, "b.set('from python', 1, 'forever'); assert [e.expires_at for e in b.iter_entries()] == [None] * 3")
	for range 2 { // The second read is a hit.
		equal(t, must(warmside.GetEntry[int](ctx, c, "from python")).ExpiresAt.IsZero(), true)
	}
}

func TestCompareAndSetKeepsTheExpiryAndTheTags(t *testing.T) {
	ctx, c := t.Context(), connect(t, sidecar)
	check(t, c.Set(ctx, "k", 1, warmside.TTL(time.Hour), warmside.Tags("t")))
	first := must(warmside.GetEntry[int](ctx, c, "k"))
	equal(t, must(c.CompareAndSet(ctx, "k", first.Version, 2)), true)
	second := must(warmside.GetEntry[int](ctx, c, "k"))
	equal(t, []any{second.ExpiresAt, second.Tags}, []any{first.ExpiresAt, []string{"t"}})
	equal(t, must(c.CompareAndSet(ctx, "k", second.Version, 3, warmside.Tags())), true)
	equal(t, len(must(warmside.GetEntry[int](ctx, c, "k")).Tags), 0)
}
