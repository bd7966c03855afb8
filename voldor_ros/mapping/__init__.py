"""The optional stages that correct the drift: sweep registration and loop closure."""
