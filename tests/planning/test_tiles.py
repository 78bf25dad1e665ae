"""Tiles of a domain are never members."""

import pytest
import xarray as xr

from enkf_tasks import EnkfError
from enkf_tasks.errors import Problems
from enkf_tasks.planning.inputs import group_files


def grouped(folder, names, attributes=None, of_axis=None):
    data = xr.Dataset(
        {"v": ("west_east", [1.0, 2, 3])}, {"west_east": ("west_east", [1, 2, 3], of_axis)}, attributes
    )
    for name in names:
        data.to_netcdf(folder / name)
    return group_files([folder / name for name in names], {"v": "v"}, "ensemble.members", False, Problems())


def wrf(last, edges):
    names = ("PATCH_START_UNSTAG", "PATCH_END_UNSTAG", "GRID_DIMENSION")
    return {f"WEST-EAST_{name}": value for name, value in zip(names, (1, last, edges), strict=True)}


@pytest.mark.parametrize(
    ("attributes", "of_axis", "way_out"),
    [
        ({"NumFilesInSet": 4}, {}, "mppnccombine"),
        ({"NumFilesInSet": 0}, {"domain_decomposition": [1, 6, 4, 6]}, "mppnccombine"),
        ({"DOMAIN_size_local": [3, 3], "DOMAIN_size_global": [6, 3]}, {}, "rebuild_nemo"),
        (wrf(3, 7), {}, "io_form_restart"),
        ({"partition": [0, 4, 1, 1]}, {}, "ncjoin"),
    ],
)
def test_one_process_s_part_is_refused_with_the_way_out(tmp_path, attributes, of_axis, way_out):
    with pytest.raises(EnkfError, match=rf"r.nc.0000 is only one tile.*{way_out}"):
        grouped(tmp_path, ["r.nc.0000", "r.nc.0001"], attributes, of_axis)


@pytest.mark.parametrize(
    ("attributes", "of_axis"),
    [
        ({"NumFilesInSet": 1, "partition": "compute"}, {}),
        ({"NumFilesInSet": 3}, {"domain_decomposition": [1, 3, 1, 1]}),
        ({"DOMAIN_size_local": [1, 1], "DOMAIN_size_global": [3, 3]}, {}),
        (wrf(3, 4), {}),
        (wrf(1, 4), {}),
    ],
)
def test_whole_files_pass_even_with_the_attributes_of_their_tiles(tmp_path, attributes, of_axis):
    assert len(grouped(tmp_path, ["r.nc.0000", "r.nc.0001"], attributes, of_axis)) == 2


def test_faces_of_a_cubed_sphere_are_told_by_their_names(tmp_path):
    assert len(grouped(tmp_path, ["m1.tile7.nc", "m2.tile7.nc"])) == 2
    with pytest.raises(EnkfError, match=r"m1.tile1.nc and .*m1.tile2.nc are different tiles"):
        grouped(tmp_path, ["m1.tile1.nc", "m1.tile2.nc", "m2.tile1.nc", "m2.tile2.nc"])
