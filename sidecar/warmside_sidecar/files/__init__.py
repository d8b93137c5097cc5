"""The sidecar's part of files, streams and orders."""
