"""Cameras, rigid motions and the solvers that every method shares."""
