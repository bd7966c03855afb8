"""From the payload of a message to arrays: images, video and point clouds."""
