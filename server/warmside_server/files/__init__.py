"""The server's part of files: versions, blocks, listings, views and orders."""
