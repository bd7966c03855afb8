"""Frames of reference: the tf tree, optical frames, and the pose of the robot's base."""
