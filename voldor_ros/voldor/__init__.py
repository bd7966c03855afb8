"""VOLDOR: depth, rigidness and poses from a sliding window of dense flows."""
