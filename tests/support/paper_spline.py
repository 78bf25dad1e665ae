"""The spline of Evensen (2003), appendix C, as one dense system in the paper's own unknowns."""

import numpy as np


def paper_spline(thickness, means, depth):
    """For one column with no empty layer. The unknowns are c0, then a, b and c of each layer."""
    h, layers = np.cumsum(thickness), len(thickness)

    def row(layer, terms):
        full = np.zeros(1 + 3 * layers)
        full[1 + 3 * layer : 4 + 3 * layer] = terms
        return full

    def value(layer, x):
        return row(layer, [x**2, x, 1])

    def slope(layer, x):
        return row(layer, [2 * x, 1, 0])

    c0 = np.eye(1 + 3 * layers)[0]
    equations = [
        (value(0, h[0] / 2) - c0, 0),  # 95
        (slope(0, h[0] / 2), 0),  # 96
        (c0 / 2 + row(0, [7 / 24 * h[0] ** 2, 3 / 8 * h[0], 1 / 2]), means[0]),  # 97
        (value(layers - 1, h[-1]), means[-1]),  # 102
    ]
    for i in range(1, layers):
        top, bottom = h[i - 1], h[i]
        equations += [
            (value(i, top) - value(i - 1, top), 0),  # 99
            (slope(i, top) - slope(i - 1, top), 0),  # 100
            (row(i, [(top**2 + top * bottom + bottom**2) / 3, (top + bottom) / 2, 1]), means[i]),  # 101
        ]
    unknowns = np.linalg.solve(*map(np.array, zip(*equations, strict=True)))
    depth = min(depth, h[-1])
    return unknowns[0] if depth < h[0] / 2 else value(np.searchsorted(h, depth), depth) @ unknowns
