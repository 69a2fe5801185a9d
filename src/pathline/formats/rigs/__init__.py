"""The rig file, and the calibrations of other tools."""
