"""Recorded input: bags, data sets, video and folders of images."""
