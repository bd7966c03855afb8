"""First values for what a factor cannot be linearized without: gravity, velocity, the scale and the wheels' gains."""
