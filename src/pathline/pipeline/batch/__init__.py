"""Tracks the movies of an experiment with one detector and one model of motion.

sources    which movies a pattern, a folder or a list stands for
learning   the detector and the motion, from all of them
tracking   each movie as one block of work, and their tables as one
"""
