"""From a call to its key. Whatever the function can tell apart must be in the key."""
