"""Heat in a rod with ice at both ends. Usage: python rod.py settings.txt INPUT OUTPUT"""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

settings = dict(line.split(" = ") for line in Path(sys.argv[1]).read_text().splitlines())
shutil.copyfile(sys.argv[2], sys.argv[3])
with netCDF4.Dataset(sys.argv[3], "r+") as restart:
    temperature, dx = restart["temperature"][:].data, restart["x"][1] - restart["x"][0]
    for _ in range(int(settings["seconds"])):
        temperature += float(settings["diffusivity"]) / dx**2 * np.diff(temperature, 2, prepend=0, append=0)
    restart["temperature"][:] = temperature
print(f"Ran until {settings['end']}")
