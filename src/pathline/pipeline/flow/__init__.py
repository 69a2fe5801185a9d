"""From tracks to the flow: `film` reads them by frame, `tracers` learns and screens, the rest measure."""
