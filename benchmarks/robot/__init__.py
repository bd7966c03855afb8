"""A simulated delivery robot in a flat: its drives as bags, and the odometry's errors on them."""
