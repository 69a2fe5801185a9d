"""Takes tracks to the flow. `tracers` learns their noise and screens out ghosts, and the rest measure."""
