"""Recordings, calibration files, messages and results."""
