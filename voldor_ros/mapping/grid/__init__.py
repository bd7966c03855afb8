"""The occupancy grid: what each depth shows from above, the submaps that gather it, and scan matching against them."""
