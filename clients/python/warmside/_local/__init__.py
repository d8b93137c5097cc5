"""What the client reads on its own host, without a call: the shared table, and the copies of files on the SSD."""
