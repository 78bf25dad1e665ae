"""Model grids: what they are, how they are found in NetCDF files, and how to interpolate on them.

`grid` and `variable` define them, and `detection` is the way from a file to a grid. `places` chooses where a
local analysis computes its weights.
"""
