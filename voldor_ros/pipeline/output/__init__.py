"""What the caller gets: a pose that never jumps, its propagation by the IMU, the depth and warnings."""
