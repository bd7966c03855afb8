"""Saved maps: their file format, and saving and loading them."""
