package warmside

import (
	"crypto/tls"
	"errors"
	"strings"
	"testing"
)

func TestAClientOfASidecarRefusesCredentials(t *testing.T) {
	folder := t.TempDir()
	for _, opts := range []Options{{Address: folder, Token: "a-token-that-is-long-enough"}, {Address: folder, TLS: new(tls.Config)}} {
		if _, err := New(opts); !errors.Is(err, ErrInvalidArgument) {
			t.Errorf("New(%+v): %v", opts, err)
		}
	}
	t.Setenv("WARMSIDE_TOKEN", "meant-for-the-sidecar")
	newClient(t, folder)
}

func TestNoErrorShowsAPassword(t *testing.T) {
	check := func(t *testing.T, address string) {
		t.Helper()
		if _, err := New(Options{Address: address}); !errors.Is(err, ErrInvalidArgument) || strings.Contains(err.Error(), "canary") {
			t.Errorf("%s: %v", address, err)
		}
	}
	for _, address := range []string{
		"redis://:canary@127.0.0.1:1", "redis:/:canary@127.0.0.1:1", ":canary@127.0.0.1:1", "canary@127.0.0.1:1", "kim:canary",
		"kim:canary@127.0.0.1:1/db", "unix://:canary@/absent.sock", "unix:///absent.sock?password=canary", "host=a password=canary",
	} {
		check(t, address)
	}
	for _, names := range [][]string{{"WARMSIDE_TOKEN_FILE"}, {"WARMSIDE_TLS_CA"}, {"WARMSIDE_TLS_CERT", "WARMSIDE_TLS_KEY"}} {
		t.Run(names[0], func(t *testing.T) {
			for _, name := range names {
				t.Setenv(name, "canary-0123456789")
			}
			check(t, "127.0.0.1:1")
		})
	}
}
