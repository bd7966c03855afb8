"""Calibration files: a small reader for each format, and the checks that all share."""
