"""Observations, from a source's files to what members predict for them.

`sources` reads the files, `locate` places the rows on the grid, `quality_control` and `superobbing` reduce
them, and `window` sorts them into cycles. In a cycle, `operators` predicts them and `error_covariance`
relates their errors.
"""
