"""The Link to a server, and the calls that are passed on to it."""
