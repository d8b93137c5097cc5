//go:build unix

package warmside

import (
	"os"
	"syscall"
)

// belongsToAnother reports whether the path exists, and another user owns it.
func belongsToAnother(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid()
}
