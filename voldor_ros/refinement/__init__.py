"""Depth to steer by: VOLDOR's, refined against the images, and carried to the present frame."""
