"""Reads and writes the formats that store each column's type: Parquet and HDF5."""
