"""What each kind of sensor sees of a point.

rays      the one form that every sighting takes
lens      from directions to pixels: the camera matrix and the distortion
walls     refraction by Snell's law
camera    a pose, a lens and walls
bearing   a sensor of azimuth and elevation
rig       the sensors that watch one volume
"""
