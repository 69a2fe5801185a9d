"""Works through a movie in blocks of frames.

detecting      the objects of each block
kept_objects   those objects, kept where they were found
outlines       their outlines, for masks and overlaps
second_pass    the search for faint spots along the first tracks
parts          the finished rows, as tables or straight into the output
"""
