"""The verbs: how files, stages and results join."""
