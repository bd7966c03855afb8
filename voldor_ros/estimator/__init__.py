"""One estimator for all sensors: a sliding window over keyframes, and a filter from its newest state to each frame."""
