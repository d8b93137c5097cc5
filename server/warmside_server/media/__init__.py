"""Files, views, slots, events and orders, as a server sees to them."""
