"""The adjusted keyframes as a COLMAP model, which tools for Gaussian splatting and NeRF read."""
