"""The command line: arguments, progress display, signals and exit codes. No numerics."""
