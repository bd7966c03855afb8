# For small boards: smaller depth maps, and fewer keyframes and points.
/**:
  ros__parameters:
    image:
      working_pixels: 24000
    flow:
      iterations: 1
    window:
      rounds: 1
    tracker:
      points: 350
      parallax: 0.08
