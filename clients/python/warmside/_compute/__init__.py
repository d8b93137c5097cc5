"""The parts of `get_or_compute` and `memoize` that do no I/O: keys, results and options."""
