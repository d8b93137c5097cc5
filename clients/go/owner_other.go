//go:build !unix

package warmside

func belongsToAnother(string) bool { return false }
