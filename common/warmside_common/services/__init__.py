"""The handlers of the public services. They check and translate, over a backend, and know no transport."""
