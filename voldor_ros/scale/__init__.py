"""What gives metres: stereo, depth images, LiDAR and the ground plane."""
