"""Published experiments, repeated with this package: `python -m reproductions [NAME ...]` in a checkout.

Each is a module with `run()`, whose result `table` turns into rows (the first is the heading) and `draw` into
a figure. tests/test_reproductions.py runs them at smaller sizes.
"""

NAMES = (
    "scores",
    "scores_enkf_run",
    "lags",
    "convergence",
    "red_noise",
    "bias",
    "advection",
    "smoothers",
    "spurious",
    "square_roots",
    "collapse",
    "five_members",
    "tapering",
)
