"""What an IMU and wheels tell of the motion."""
