# For recordings and fast processors: more keyframes and points, larger depth maps, and RAFT at full working size.
# `voldor run` ends with a bundle adjustment of all keyframes.
/**:
  ros__parameters:
    global_adjustment: true
    image:
      max_pixels: 1000000
      working_pixels: 110000
    flow:
      guided_scale: 1.0
    tracker:
      points: 800
      parallax: 0.03
