"""Readers of observation files, and their parsers of dates, numbers and headers."""
