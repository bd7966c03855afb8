"""Errors against ground truth: ATE, RPE and NEES."""
