"""The parts of the main loop: the front end, the keyframe's branch, the clock, the state and the source of scale."""
