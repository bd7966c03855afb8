"""The parts of the main loop: preprocessing, the per-frame branch, the keyframe branch and the output."""
