"""`warmside load`: from a file to rows, and from rows to checked items."""
