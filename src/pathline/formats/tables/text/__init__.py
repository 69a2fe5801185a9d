"""Reads and writes rows of cells as people save them: CSV and workbooks."""
