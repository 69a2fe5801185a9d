"""`calibrate`, and the refinement of a rig by its own particles."""
