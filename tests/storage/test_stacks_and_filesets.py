"""The order of a stack, times that overlap in it, and PLINK's specification."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._internal import in_natural_order
from superfast_lra import pca

from .. import oracle
from ..support import noisy, posix_only, standardised, write_bed, write_hdf5, write_npy, write_zarr
from .test_tables import labels

CALLS = np.random.default_rng(0).integers(0, 3, (21, 6)).astype(float)


@pytest.mark.parametrize(
    "names",
    [
        ["t/0/u", "t/1e-05/u", "t/0.05/u", "t/0.1/u", "t/0.15/u", "t/2/u", "t/10/u"],
        ["u_-1.5.npy", "u_-0.25.npy", "u_0.3.npy"],
        ["s1.8", "s1.9", "s1.10", "s1.11"],
        ["part-2.nc", "part-10.nc"],
        ["a.2020.1.nc", "a.2020.2.nc", "a.2020.10.nc"],
        ["2020.1.2.nc", "2020.1.10.nc", "2020.11.3.nc"],
    ],
)
def test_numbers_in_names_sort_as_numbers(names):
    assert in_natural_order(names[::-1]) == in_natural_order(sorted(names)) == names


@pytest.mark.parametrize(
    ("second", "overlaps"), [(slice(8, 24), True), (slice(12, 24), False), (slice(1, 24, 2), False)]
)
def test_times_that_stand_in_two_files_are_reported(tmp_path, second, overlaps):
    field = xr.DataArray(noisy(24, 6), {"time": pd.date_range("2000", periods=24, freq="MS")}, ("time", "x"), name="t")
    parts = field[0 : 12 : second.step], field[second]
    for number, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"{number}.nc")
    with warnings.catch_warnings(record=True, action="always") as told:
        result = pca(f"{tmp_path}/*.nc", 2)
    assert any("overlap in time, from 2000-09-01" in str(own.message) for own in told) == overlaps
    assert_allclose(result.s, oracle.spectrum(standardised(np.vstack(parts), True))[:2], rtol=1e-5)


def with_bim(path, rows):
    bed = write_bed(path, CALLS)
    path.with_suffix(".bim").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return bed


@pytest.mark.parametrize("morgans", [[0], []])
def test_variants_at_negative_positions_are_left_out(tmp_path, morgans):
    bed = with_bim(tmp_path / "a.bed", [[1, f"rs{j}", *morgans, -5 if j % 4 == 1 else j, "A", "G"] for j in range(6)])
    kept = CALLS[:, [0, 2, 3, 4]]
    assert_array_equal((matrix := open_matrix(bed))[:, :], kept)
    assert labels(matrix, 1) == ["rs0", "rs2", "rs3", "rs4"]
    result, means = pca(bed, 2, prepare="genotype", columns=[0, 1, 3]), kept.mean(axis=0)
    scaled = (kept - means) / np.sqrt(means * (1 - means / 2))
    assert_allclose(result.s, oracle.spectrum(scaled[:, [0, 1, 3]])[:2], rtol=1e-5)
    assert result.column_positions.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("first", "second", "agree"),
    [
        (("A", "G"), ("A", "T"), False),
        (("A", "G"), ("A", "GT"), False),
        (("A" * 14 + "C", "G"), ("A" * 14 + "T", "G"), False),
        (("A", "G" * 14 + "C"), ("A", "G" * 14 + "T"), False),
        (("A", "G"), ("A", "0"), True),
    ],
)
def test_both_alleles_are_compared_whole(tmp_path, first, second, agree):
    result = pca(write_bed(tmp_path / "a.bed", CALLS, alleles=first), 2)
    other = write_bed(tmp_path / "b.bed", CALLS, alleles=second)
    if agree:
        assert_allclose(result.transform(other), standardised(CALLS, True) @ result.Vt.T, atol=1e-5)
    else:
        with pytest.raises(ValueError, match="one strand"):
            result.transform(other)


@pytest.mark.parametrize("suffix", [".bim", ".fam"])
def test_a_companion_is_named_for_what_it_is(tmp_path, suffix):
    write_bed(tmp_path / "a.bed", CALLS)
    with pytest.raises(ValueError, match=r"name the \.bed"):
        open_matrix(tmp_path / f"a{suffix}")


@posix_only
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.zarr"])
def test_a_path_that_climbs_out_of_a_link_names_the_file_that_the_system_finds(tmp_path, name):
    (tmp_path / "real/inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/inner")
    write = {"a.npy": write_npy, "a.h5": write_hdf5, "a.zarr": partial(write_zarr, chunks=(5, 6))}[name]
    write(tmp_path / "real" / name, CALLS)
    write(tmp_path / name, -CALLS)
    assert_array_equal(open_matrix(f"{tmp_path}/link/../{name}")[:, :], CALLS)
