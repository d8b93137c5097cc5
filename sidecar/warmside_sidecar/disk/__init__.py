"""The SSD tier: values and file blocks under one budget."""
