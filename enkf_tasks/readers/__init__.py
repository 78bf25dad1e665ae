"""Readers of observation files.

`interface` says what a reader is, and `formats` lists them. Each format has a module, and the other modules
parse what formats share: arrays, cells, dates and times.
"""
