"""What reads and checks an IMU and wheels."""
