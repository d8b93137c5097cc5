package tests

import (
	"log/slog"
	"strings"
	"testing"

	"warmside"
	"warmside/keys"
)

func TestUnexportedFieldsAreNeverEmptied(t *testing.T) {
	type money struct{ cents int }
	var log strings.Builder
	ctx, c := t.Context(), connectWith(t, warmside.Options{Address: sidecar, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	for range 2 {
		equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning(money{1250}))), money{1250})
	}
	equal(t, strings.Count(log.String(), "field cents"), 2)
	for _, err := range []error{c.Set(ctx, "k", money{1}), errorOf(keys.Of(money{1})), errorOf(keys.ForCall("f", map[string]any{"m": money{1}}, 1))} {
		failsWith(t, err, warmside.ErrInvalidArgument)
		equal(t, strings.Contains(err.Error(), "field cents"), true)
	}
	equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning[any]([]int{1}))), any([]int{1}))
	failsWith(t, errorOf(warmside.Get[any](ctx, c, "k")), warmside.ErrMiss)
}

func TestAnotherShapeIsNoHit(t *testing.T) {
	type (
		named  struct{ Name string }
		titled struct{ Title string }
	)
	ctx, c := t.Context(), connect(t, sidecar)
	python(t, `a.get_or_compute("k", lambda: {"name": "x", "more": 1})`)
	equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning(named{"unused"}))), named{"x"})
	failsWith(t, errorOf(warmside.Get[titled](ctx, c, "k")), warmside.ErrWrongType)
	for _, title := range []string{"computed", "unused"} {
		equal(t, must(warmside.GetOrCompute(ctx, c, "k", returning(titled{title}))), titled{"computed"})
	}
	python(t, `assert b.get_or_compute("k", never) == {"Title": "computed"}`)
}
