"""The ground plane, from which `camera_height` gives a monocular camera metric scale."""
