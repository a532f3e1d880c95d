"""The command line: commands, run files and the progress display."""
