"""The keyframe branch: dense flow, VOLDOR, new landmarks and the estimator's sliding window."""
