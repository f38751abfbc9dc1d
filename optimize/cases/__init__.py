"""Many cases at once: searches from many starts, and sweeps over decisions and parameters."""
