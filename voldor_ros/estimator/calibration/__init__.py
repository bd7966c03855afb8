"""Self-calibration: the extrinsics, the intrinsics and the other variables that all nodes share."""
