"""The landmarks of the sliding window, which are also the tracker's map."""
