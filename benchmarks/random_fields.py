"""The processor time that it takes to set up a random field of each shape, and to draw it once."""

import time

import numpy as np

from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.random_fields import SumMaker
from enkf_tasks.plan import Scale

DRAWS = 5
GLOBE = Grid((Axis("lat", 180, "lat", np.arange(180) - 89.5), Axis("lon", 360, "lon", np.arange(360.0))))
CASES = {"plane": (Grid((Axis("y", 300, "y"), Axis("x", 300, "x"))), 20), "globe": (GLOBE, 2000)}


def main() -> None:
    generator = np.random.default_rng(0)
    for name, (grid, length) in CASES.items():
        # The first maker pays for the imports.
        SumMaker(grid, [Scale(length, None)])
        for shape in ("gaussian", "matern", "exponential"):
            start = time.process_time()
            maker = SumMaker(grid, [Scale(length, None, shape)])
            ready = time.process_time()
            for _ in range(DRAWS):
                maker.draw(generator)
            each = (time.process_time() - ready) / DRAWS
            print(f"{name}, {shape}: {ready - start:.2f} s to set up, and {1000 * each:.0f} ms a draw")


if __name__ == "__main__":
    main()
