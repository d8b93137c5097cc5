"""Input and output for all subcommands: options, units, text files and tables."""
