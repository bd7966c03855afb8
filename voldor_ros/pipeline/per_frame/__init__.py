"""The per-frame branch: track, check the result, fuse it, and select keyframes."""
