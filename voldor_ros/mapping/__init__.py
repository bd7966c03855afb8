"""The optional stages that correct the drift: sweep registration, loop closure and saved maps."""
