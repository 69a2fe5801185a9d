"""`link` and `learn`: from a table of spots to tracks."""
