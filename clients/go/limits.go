package warmside

import (
	"regexp"
	"time"
	"unicode/utf8"
)

// The limits of entry.proto. The client checks them too, so that a mistake also shows while the cache is down.
const (
	maxNameBytes    = 1024
	maxValueBytes   = 16 << 20
	maxTags         = 32
	maxBatchKeys    = 1000
	maxBatchBytes   = 32 << 20
	maxMessageBytes = 64 << 20
	maxCost         = 1e15
	maxTTL          = 100 * 365 * 24 * time.Hour
	maxLockTime     = 24 * time.Hour
)

var namespacePattern = regexp.MustCompile(`^[A-Za-z0-9_.:-]{1,64}$`)

// checkNames checks keys, tags, paths and the like.
func checkNames(what string, names ...string) error {
	for _, name := range names {
		if len(name) == 0 || len(name) > maxNameBytes {
			return invalid("a %s has 1 to %d bytes, but this has %d", what, maxNameBytes, len(name))
		}
		if !utf8.ValidString(name) {
			return invalid("the %s %q is not valid UTF-8", what, name)
		}
	}
	return nil
}
