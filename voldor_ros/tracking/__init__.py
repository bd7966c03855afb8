"""The semi-direct tracker, its map and the motion filter."""
