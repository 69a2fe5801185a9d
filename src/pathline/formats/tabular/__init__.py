"""The formats of spot and track tables. `formats.tables` is the way in."""
