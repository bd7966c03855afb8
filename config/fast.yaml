# For small boards: depth maps of under half the pixels. The poses are about as good.
/**:
  ros__parameters:
    image:
      working_pixels: 24000
    flow:
      iterations: 1
