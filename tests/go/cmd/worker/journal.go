//go:build linux

package main

import (
	"bytes"
	"crypto/sha3"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"warmside"
)

// A journal writes the lines that tests/faults/history.py reads.
type journal struct {
	file *os.File
	host string
}

// now is Python's time.monotonic.
func now() float64 {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &t); err != nil {
		log.Fatal(err)
	}
	return float64(t.Nano()) / 1e9
}

// note logs an operation that has succeeded.
func (j journal) note(kind, key string, start, end float64, value any) {
	j.line(kind, key, start, end, "ok", value)
}

// attempt logs a write before it begins, because the worker may be killed, and again with its outcome.
func (j journal) attempt(kind, key string, value any, write func() error) {
	const never = json.Number("1e999") // Python reads it as infinity.
	start := now()
	j.line(kind, key, start, never, "unknown", value)
	err, outcome := write(), "ok"
	if errors.Is(err, warmside.ErrOutcomeUnknown) {
		outcome = "unknown"
	} else if err != nil {
		outcome = "refused"
	}
	j.line(kind, key, start, now(), outcome, value)
	tolerate(err)
}

func (j journal) line(fields ...any) {
	if err := json.NewEncoder(j.file).Encode(append(fields, j.host)); err != nil {
		log.Fatal(err)
	}
}

// payload returns bytes that say who wrote them, and that no damage leaves intact.
func payload(name string, size int) []byte {
	return append(fmt.Appendf(nil, "%s|%d|", name, size), sha3.SumSHAKE128([]byte(name), size)...)
}

// nameIn returns the name in a payload, or "garbage" for any other value.
func nameIn(value any) string {
	data, _ := value.([]byte)
	if parts := bytes.SplitN(data, []byte("|"), 3); len(parts) == 3 {
		if name := string(parts[0]); string(parts[1]) == strconv.Itoa(len(parts[2])) && bytes.Equal(data, payload(name, len(parts[2]))) {
			return name
		}
	}
	return "garbage"
}
