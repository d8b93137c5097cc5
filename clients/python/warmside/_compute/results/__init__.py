"""From a result to a stored value, and back. A hit equals the miss, or else the result is not stored."""
