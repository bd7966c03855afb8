# For recordings and fast processors: larger depth maps, more keyframes and points, and RAFT at full working size.
/**:
  ros__parameters:
    image:
      max_pixels: 1000000
      working_pixels: 110000
    flow:
      iterations: 4
      guided_scale: 1.0
    window:
      size: 6
      rounds: 3
    tracker:
      points: 1000
      parallax: 0.035
