"""The server's end of the Link: one session for each sidecar."""
