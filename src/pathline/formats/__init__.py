"""Reads and writes every file. No other stage touches files."""
