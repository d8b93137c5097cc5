"""The formats and limits that both ends of a connection share."""
