"""Redis: volatile values, views and events."""
