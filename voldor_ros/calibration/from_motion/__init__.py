"""A camera's calibration from a recording of a still scene, without a target."""
