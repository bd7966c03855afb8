# For small boards: depth maps of under half the pixels, solved in one round. The poses are about as good.
/**:
  ros__parameters:
    image:
      working_pixels: 24000
    flow:
      iterations: 1
    window:
      rounds: 1
