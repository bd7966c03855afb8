"""Registration of LiDAR sweeps against a local map."""
