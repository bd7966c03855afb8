"""Each input beside vision: when it counts, how noisy it is, and how it has fared at the gate."""
