"""The IMU: its parameters, the checks of its readings, its noise model and its preintegration."""
