"""The command line. It parses, calls a verb and prints; it holds no numerics."""
