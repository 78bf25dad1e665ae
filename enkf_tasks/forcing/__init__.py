"""What drives a model from outside, as a member's job needs it. Imports numpy and netCDF4 alone."""
