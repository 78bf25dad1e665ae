"""The engine of the analysis, which goes from stored members and observations to stored members.

`innovations` compares the observations with the forecast, and `solver` turns the result into X5, with the
help of `localisation`. `weights_task` stores X5, and `apply` computes A @ X5 with the weights of `filter` or
of `smoother`. The two modules of statistics then describe the outcome.
"""
