"""Coordinates, distances, interpolation, and the places where weights are computed."""
