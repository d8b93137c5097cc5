//go:build !linux

package table

import (
	"errors"
	"os"
)

// A sidecar runs only on Linux, so no other system shares its memory.

func (*mappedFile) open(string, int) error { return errors.ErrUnsupported }
func (*mappedFile) close()                 {}
func lockByte(*os.File, int64) bool        { return false }
func unlockByte(*os.File, int64)           {}
