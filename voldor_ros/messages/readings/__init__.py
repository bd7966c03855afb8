"""From the messages of an IMU and of wheels to readings."""
