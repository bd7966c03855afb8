"""Sensors that measure depth: a stereo pair, an RGB-D camera and a LiDAR."""
