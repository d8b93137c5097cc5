"""The files that Warmside itself stores at the origin. 0004_objects.sql has the rules of their index."""
