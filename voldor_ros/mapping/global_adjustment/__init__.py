"""Global bundle adjustment: all keyframes of a recording at once, after its last frame."""
