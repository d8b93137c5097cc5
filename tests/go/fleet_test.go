// Package tests checks the Go client on a real fleet, which tests/system/values/test_go_client.py starts.
package tests

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"strconv"
	"sync"
	"testing"
	"time"

	"warmside"
)

var (
	sidecar   = os.Getenv("FLEET_SIDECAR") // The host of Python's client a. Its client b is on another.
	server    = os.Getenv("FLEET_SERVER")
	namespace = os.Getenv("FLEET_NAMESPACE")

	pythonSocket = sync.OnceValue(func() *os.File {
		return os.NewFile(uintptr(must(strconv.Atoi(os.Getenv("FLEET_PYTHON")))), "python")
	})
)

func needFleet(t *testing.T) {
	if sidecar == "" {
		t.Skip("needs the fleet that `make test-go` starts")
	}
}

// ask runs Python in the test's fixtures, with its arguments in the list given, and returns the last expression.
func ask[T any](t *testing.T, code string, given ...any) T {
	t.Helper()
	needFleet(t)
	var reply struct {
		Value T
		Error string
	}
	check(t, json.NewEncoder(pythonSocket()).Encode(map[string]any{"code": code, "given": given}))
	check(t, json.NewDecoder(pythonSocket()).Decode(&reply))
	if reply.Error != "" {
		t.Fatal(reply.Error)
	}
	return reply.Value
}

// python is ask for code with no result.
func python(t *testing.T, code string, given ...any) {
	t.Helper()
	ask[any](t, code, given...)
}

func connect(t *testing.T, address string) *warmside.Client {
	t.Helper()
	return connectWith(t, warmside.Options{Address: address})
}

func connectWith(t *testing.T, opts warmside.Options) *warmside.Client {
	t.Helper()
	needFleet(t)
	opts.Namespace = cmp.Or(opts.Namespace, namespace)
	c := must(warmside.New(opts))
	t.Cleanup(func() { c.Close() })
	return c
}

// ownHost starts a sidecar that the test may break. Python knows it as own.
func ownHost(t *testing.T, settings string) *warmside.Client {
	t.Helper()
	return connect(t, ask[string](t, "own = host("+settings+"); own.address"))
}

// ownFleet is ownHost with a server of its own, whose lease is short.
func ownFleet(t *testing.T, settings string) *warmside.Client {
	t.Helper()
	return connect(t, ask[string](t, "fleet = fixture('fleet'); own = fleet.sidecar(fleet.server("+settings+")); own.address"))
}

// briefly returns a context for a call that may be stuck.
func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func until(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for", what)
		}
	}
}

func randomBytes(size int) []byte {
	data := make([]byte, size)
	rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %.500s, want %.500s", fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

func failsWith(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}
