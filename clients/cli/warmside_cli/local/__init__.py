"""A whole Warmside as child processes on this machine, for `up`, `demo` and tests."""
