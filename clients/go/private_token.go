package warmside

import (
	"net"
	"os"
	"path/filepath"
	"strings"
)

// privateToken returns the token that this user's `warmside up` has left for an IP address and port, or "".
// Each start of `up` makes a new one.
func privateToken(target string) string {
	folder := usualRunFolder() + "-tokens"
	// Any user can make a folder of this name, with links to the secrets of this user.
	if info, err := os.Lstat(folder); err != nil || !info.IsDir() || info.Mode().Perm()&0o077 != 0 || belongsToAnother(folder) {
		return ""
	}
	token, _ := os.ReadFile(filepath.Join(folder, target)) // Most servers have no such file.
	return string(token)
}

// withoutLocalhost takes localhost to mean 127.0.0.1, so that a private token cannot go to another user on [::1].
func withoutLocalhost(target string) string {
	if host, port, _ := net.SplitHostPort(target); strings.EqualFold(host, "localhost") {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return target
}
