"""The flow that carries the tracers: learn its statistics once, then apply them to each frame.

kinematics   each tracer's velocity and acceleration, from its track
covariance   the random field that is fitted, and kriging with it
patches      where the tracers are, and how they are cut into patches
ghosts       tracks that their neighbours do not bear out
learning     the field's statistics, by leaving tracks out
field        velocity, vorticity and pressure at any points of a frame
grid         a grid that follows the tracers, and a pipe's axis
mean         the mean flow and the Reynolds stresses
lagrangian   statistics along the tracks
"""
