"""The optional stages that correct drift: LiDAR registration, loop closure and saved maps."""
