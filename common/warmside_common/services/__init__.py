"""The handlers of the public services. They validate requests and call a backend, and know no transport."""
