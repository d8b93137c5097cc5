"""The server's part of files, views, slots, events and orders."""
