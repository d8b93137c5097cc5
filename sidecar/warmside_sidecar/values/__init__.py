"""The path of a value through a sidecar: its copies, and the fetches and writes that keep them fresh."""
