"""What reads and checks one sensor: an IMU, wheels, a depth sensor, or the ground under the camera."""
