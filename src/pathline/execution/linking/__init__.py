"""Links and smooths tables that are too large to hold.

spooled      a table whose rows stay on disk or on the workers
fragments    its links, which stay where they were made
head_start   the motion, learned while a long movie is still being searched
pieces       the linker's pieces for a table in memory, run on threads or a cluster
smoothing    the smoothed columns, a group of tracks at a time
"""
