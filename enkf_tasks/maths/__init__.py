"""Arrays in, arrays out. Imports NumPy and SciPy alone.

Members lie on the last axis, as the columns of A do in the papers. N is the number of members and m the
number of observations. Leading axes, written `...`, are a batch of places. A prime is a transpose.
"""
