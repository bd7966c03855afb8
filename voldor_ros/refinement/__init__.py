"""Depth for users: VOLDOR's, refined against the images, and propagated to the present frame."""
