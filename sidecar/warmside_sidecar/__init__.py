"""The sidecar: one on each host, with its memory and its SSD."""
