"""Each compiled loop and its NumPy twin, against plain dense arithmetic."""

import os
import shutil
import time

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._formats import unpacking
from storage_adapters._internal import PackedBlock
from storage_adapters._transport import small_files
from superfast_lra import pca, verify
from superfast_lra._kernels.learning import grouped_sums
from superfast_lra._linalg import dense, packed, sparse, tall, tiles
from superfast_lra._linalg.loops import LOOPS, kernels_in_use
from superfast_lra._linalg.threads import thread_pool

from .. import oracle
from ..support import force, noisy, share, standardised, with_spectrum, write_bed, write_hdf5, write_npy

seeds = st.integers(0, 2**32)
fewer = settings(max_examples=settings().max_examples // 2)


@pytest.fixture(scope="module", autouse=True, params=["compiled", "numpy"])
def kind(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            for loops in (LOOPS, unpacking.LOOPS, small_files.LOOPS):
                patch.setitem(vars(loops), "library", None)
        elif not LOOPS:
            assert not shutil.which("cc") or os.environ.get("SUPERFAST_LRA_KERNELS"), "the loops were not built"
            pytest.skip("there are no compiled loops")
        yield request.param


def laid_out(values, rng):
    """In C or Fortran order, alone or within a larger array, or with gaps that no loop takes."""
    m, n = values.shape
    outer = np.zeros((2 * m + 3, 2 * n + 5), values.dtype, rng.choice(["C", "F"]))
    view = [
        outer[1 : m + 1, 2 : n + 2],
        outer[: 2 * m : 2, :n],
        outer[: 2 * m : 2, : 2 * n : 2],
        outer[m - 1 :: -1, :n],
    ]
    (view := view[rng.integers(4)])[...] = values
    return view if rng.random() < 0.6 else view.copy("K")


def sizes(rng, count, most=200):
    return [
        int(rng.choice([1, 2, 16, 48, min(112, most), rng.integers(1, most), rng.integers(1, most)]))
        for _ in range(count)
    ]


def test_the_version_names_the_kernels(kind):
    assert kernels_in_use().lower().startswith(kind)


@given(seeds, st.sampled_from(["u1", "i1", "u2", "i2", ">i2", "f4", "f2"]))
def test_widening_and_centring(seed, dtype):
    m, n = sizes(rng := np.random.default_rng(seed), 2, 1500 if seed % 9 == 0 else 200)
    raw = laid_out(rng.integers(-100, 127, (m, n)).astype(dtype), rng)
    shift, gain = (rng.choice([None, 1]) and rng.uniform(1, 2, n).astype("f4") for _ in range(2))
    expected = (raw.astype("f8") - (0 if shift is None else shift)) * (1 if gain is None else gain)
    values, energy = dense.standardised(raw, shift, gain, np.dtype("f4"))
    assert_allclose(values, expected, rtol=1e-6)
    assert energy == pytest.approx((expected**2).sum(), rel=1e-5)
    assert_array_equal(dense.column_totals(raw), raw.astype("f8").sum(axis=0))


@fewer
@given(seeds)
def test_energy(seed):
    m, n = sizes(rng := np.random.default_rng(seed), 2)
    values = laid_out(rng.standard_normal((m, n), "f4"), rng)
    assert tall.energy(values) == pytest.approx((values.astype("f8") ** 2).sum(), rel=1e-6)
    values[-1, -1] = rng.choice([np.nan, np.inf, 1e30])
    assert not np.isfinite(tall.energy(values))


@fewer
@given(seeds)
def test_genotypes(tmp_path_factory, seed):
    m, n = sizes(rng := np.random.default_rng(seed), 2)
    calls = laid_out(rng.choice([0, 1, 2, np.nan], (m, n)).astype("f4"), rng)
    assert_array_equal(open_matrix(write_bed(tmp_path_factory.mktemp("bed") / "a.bed", calls))[:, :], calls)
    mean, gain = rng.random((2, n), "f4")
    (counts, are_calls), (values, are_too) = dense.call_counts(calls), dense.standardised_calls(calls, mean, gain)
    assert_array_equal(counts, [(calls == calls).sum(axis=0), np.nansum(calls, axis=0)])
    assert_array_equal(values, np.nan_to_num((calls - mean) * gain))
    calls[-1, -1] = rng.choice([-1, 0.5, 3, np.inf])
    assert (
        are_calls and are_too and not dense.call_counts(calls)[1] and not dense.standardised_calls(calls, mean, gain)[1]
    )


@pytest.fixture(scope="module", params=["avx512", "avx2"])
def instructions(request, kind):
    """A processor that has both would else try only the first."""
    if kind == "numpy" and request.param == "avx512":
        pytest.skip("NumPy's twin is the same for both")
    if kind == "compiled" and not LOOPS(f"has_thin_product_{request.param}"):
        pytest.skip(f"this processor has no {request.param}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "INSTRUCTION_SETS", (request.param,))
        yield


@pytest.mark.usefixtures("instructions")
@fewer
@given(seeds)
def test_products_with_packed_blocks(kind, seed):
    if kind == "numpy":
        pytest.skip("without compiled loops, blocks are unpacked by their reader")
    rng = np.random.default_rng(seed)
    (lines, width), [length] = sizes(rng, 2), sizes(rng, 1, 1300)
    codes, table = rng.integers(256, size=(lines, -(-length // 4)), dtype="u1"), rng.standard_normal((lines, 4), "f4")
    unpacked = (codes[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(lines, -1)[:, :length]
    values, block = (
        np.take_along_axis(table, unpacked, 1),
        packed.Packed(PackedBlock(laid_out(codes, rng), length, table)),
    )
    assert block.energy() == pytest.approx((values.astype("f8") ** 2).sum())
    for own, wanted in ((block, values), (block.transposed(), values.T)):
        x, y = (laid_out(rng.standard_normal((size, width), "f4"), rng) for size in wanted.shape[::-1])
        assert_array_equal(own.dense(), wanted)
        assert_allclose(own.times(x), wanted.astype("f8") @ x, atol=1e-3)
        assert_allclose(own.transposed_times(y, x.copy(), add=True), x + wanted.T.astype("f8") @ y, atol=1e-3)


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("options", [{}, {"columns": slice(5, None, 2)}, {"rows": slice(3, None)}, {"scale": True}])
def test_packed_genotypes_give_the_dense_answer(tmp_path, monkeypatch, gram, options):
    force(monkeypatch, gram)
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.random((3, 700))[rng.integers(3, size=203)] ** 3).astype(float)
    calls[rng.random(calls.shape) < 0.05] = np.nan
    result = pca(write_bed(tmp_path / "a.bed", calls), 2, prepare="genotype:0.05", method="stream", **options)
    calls = calls[result.row_positions][:, result.column_positions]
    p = np.nanmean(calls, axis=0) / 2
    matrix = standardised(np.nan_to_num((calls - 2 * p) / np.sqrt(2 * p * (1 - p))), True, "scale" in options)
    assert min(p.min(), 1 - p.max()) >= 0.05 and len(p) < 700
    assert_allclose(result.s, oracle.spectrum(matrix)[:2], rtol=1e-3)
    assert_allclose(result.scores, matrix @ result.Vt.T, atol=0.01 * abs(result.scores).max())


@pytest.mark.usefixtures("instructions")
@given(seeds, st.booleans())
def test_thin_products(seed, add):
    rng = np.random.default_rng(seed)
    m, k, width = rng.integers(90, 200), rng.integers(92, 1200), rng.integers(1, 135)
    a, b, out = (laid_out(rng.integers(-9, 9, shape).astype("f4"), rng) for shape in ((m, k), (k, width), (m, width)))
    expected = a.astype("f8") @ b + add * out
    assert_array_equal(tiles.thin_product(a, b, out, add=add), expected)


@pytest.mark.usefixtures("instructions")
@fewer
@given(seeds)
def test_the_gram_matrix_of_bytes_is_exact(seed):
    rng = np.random.default_rng(seed)
    values = laid_out(
        rng.choice([0, 255, 255, 1, 128, 77], (rng.integers(1, 2500), *sizes(rng, 1, 120))).astype("u1"), rng
    )
    gram, weights = np.ones((values.shape[1],) * 2), rng.random(len(values))
    tiles.add_upper_byte_gram(values, gram)
    assert_array_equal(np.triu(gram), np.triu(values.T.astype("f8") @ values + 1))
    assert_allclose(tiles.weighted_byte_sums(values, weights), weights @ values, rtol=1e-12)


@given(seeds, st.sampled_from(["f4", ">f4", "f2", "u2"]))
def test_logarithms_are_within_rounding(seed, dtype):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 2**16, sizes(rng, 2)).astype(dtype if dtype == "u2" else "f8")
    if dtype != "u2":
        limits = np.finfo(dtype)
        values = 2 ** rng.uniform(
            *[(-3, 3), np.log2([limits.smallest_subnormal, limits.max / 2])][seed % 2], values.shape
        )
        values.flat[:6] = [0, np.nan, np.inf, limits.max, limits.smallest_subnormal, 2**0.5 - 1][: values.size]
    values = laid_out(values.astype(dtype), rng)
    found = dense.logarithms(values, np.dtype("f4"))
    assert found.dtype == "f4"
    assert_allclose(found, np.log1p(values.astype("f8")), rtol=(0.501 if LOOPS else 4) * np.finfo("f4").eps)


def counts_of(rng, dtype):
    shape = sizes(rng, 2)
    return (rng.integers(1, 9, shape) * (rng.random(shape) < rng.choice([0, 0.05, 0.5]))).astype(dtype)


@given(seeds, st.sampled_from(["f4", "f8"]), st.sampled_from([scipy.sparse.csr_array, scipy.sparse.csc_array]))
def test_sparse_products_and_gram_matrix(seed, dtype, form):
    values = counts_of(rng := np.random.default_rng(seed), dtype)
    (m, n), [width] = values.shape, sizes(rng, 1)
    x, y, z = (laid_out(rng.integers(-3, 3, (length, width)).astype(dtype), rng) for length in (n, m, n))
    x, z = [(x, z), (None, z), (x, None)][seed % 3]
    there = y + (0 if x is None else values @ x)
    back = None if z is None else z + values.T @ there
    with thread_pool(2), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse, "_SHARED_WORK", 0)
        patch.setattr(sparse, "_GRAM_ENTRIES", 300)
        patch.setattr(sparse, "_panel", lambda *_: [0, 1, 7, 40][seed // 3 % 4])
        sparse.add_products(form(values), x, y, z)
        sparse.add_upper_gram(form(values), gram := np.zeros((n, n)))
    assert_array_equal(y, there)
    assert_array_equal(z, back)
    assert_array_equal(np.triu(gram), np.triu(values.T @ values))


@fewer
@given(seeds, st.sampled_from(["f4", "f8", "u2"]))
def test_shares_and_normalising(seed, dtype):
    values = counts_of(rng := np.random.default_rng(seed), dtype)
    shares = oracle.prepared(values, ["normalize:1"])[0]
    groups = np.arange(len(values)) % 3 - 1
    totals, present, sums = grouped_sums(scipy.sparse.csr_array(values), groups, of_shares=True)
    assert_array_equal(totals, values.sum(axis=1))
    assert_array_equal(present, np.unique(groups[1:][groups[1:] >= 0]))
    for own, table in zip((shares[groups == group] for group in present), sums.transpose(1, 2, 0), strict=True):
        assert_allclose(table, [x.sum(axis=0) for x in (own == own, own, own**2, own > 0)], rtol=1e-12)
    if len(kept := np.flatnonzero(rng.random(values.shape[1]) < 0.5)):
        result = pca(scipy.sparse.csr_array(values), 1, columns=kept, prepare="normalize:1", center=False)
        assert_allclose(result.s, oracle.spectrum(shares[:, kept])[0], rtol=1e-5, atol=1e-12)


@given(seeds)
def test_faults_in_sparse_indices_are_found(seed):
    block = scipy.sparse.csr_array(counts_of(rng := np.random.default_rng(seed), "f4"))
    indices, width = block.indices.copy(), block.shape[1]
    if block.nnz and seed % 4:
        indices[rng.integers(block.nnz)] = rng.choice([-1, width, rng.integers(width)])
    rows = np.split(indices, block.indptr[1:-1])
    expected = all((np.diff(row) > 0).all() and ((row >= 0) & (row < width)).all() for row in rows)
    assert unpacking.are_canonical(block.indptr, indices, width) == expected


@pytest.fixture(scope="module")
def long_frames():
    return (128 + 20 * noisy(21, 2**19 + 77)).clip(0, 255)


@pytest.mark.usefixtures("no_loading")
@pytest.mark.parametrize(("dtype", "form"), [("u1", "npy"), ("u1", "frames"), ("f4", "frames"), ("u1", "tall")])
def test_the_gram_matrix_across_long_stored_lines(tmp_path, monkeypatch, long_frames, dtype, form):
    force(monkeypatch, gram=True)
    values = np.ascontiguousarray(long_frames[:, :9000].T if form == "tall" else long_frames).astype(dtype)
    store = (
        write_hdf5(tmp_path / "a.h5", values, (2, values.shape[1]))
        if form == "frames"
        else write_npy(tmp_path / "a.npy", values)
    )
    result, centred = pca(store, 3, max_read=2.1), standardised(values, center=True)
    assert result.provenance["solvers"] == ["Gram matrix", "other factor"] and share(result) <= 2.1
    assert_allclose(
        result.s**2,
        np.linalg.eigvalsh(centred.T @ centred if form == "tall" else centred @ centred.T)[:-4:-1],
        rtol=1e-5,
    )
    assert_allclose(result.scores, centred @ result.Vt.T, atol=1e-4 * result.s[0])


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("is_exact", [False, True])
def test_sparse_data_with_a_heavy_basis(monkeypatch, center, is_exact):
    """An error that single precision would hide is found in double."""
    force(monkeypatch, gram=False)
    monkeypatch.setattr("superfast_lra._api.fitting._LARGE_FACTORS", 0)
    monkeypatch.setattr("superfast_lra._linalg.tall._LARGE_ENTRIES", 0)
    monkeypatch.setattr("superfast_lra._solvers.iteration.shape._HEAVY_ENTRIES", 0)
    values = with_spectrum(900, 700, 1 / np.arange(1, 300) ** 0.5, dtype="f4") * (
        np.random.default_rng(0).random((900, 700)) < 0.05
    )
    values[:, 30:] *= not is_exact
    matrix, spectrum = scipy.sparse.csr_array(values), oracle.spectrum(standardised(values, center))
    for method in ("auto", "stream"):
        result = pca(matrix, 30, center=center, method=method)
        assert ("power step" in result.provenance["solvers"]) == (method == "auto")
        assert (result.Vt.dtype == "f4") == (not center and not is_exact)
        assert_allclose(result.s, spectrum[:30], rtol=1e-3)
        assert result.error.relative == pytest.approx(
            np.linalg.norm(spectrum[30:]) / np.linalg.norm(spectrum), rel=1e-3, abs=1e-6
        )
        assert verify(matrix, result).agrees


def test_tiny_chunks_come_in_batches_with_the_same_values_counts_and_checks(tmp_path):
    values, path = noisy(90, 80), tmp_path / "a.zarr"
    values[10:20, 30:40] = 0  # a chunk that zarr does not write
    zarr.create_array(path, data=values, chunks=(10, 10))
    matrix = open_matrix(path)
    before, files = matrix.access, [file for file in (path / "c").rglob("*") if file.is_file()]
    assert_array_equal(matrix[:, :], values)
    read = matrix.access - before
    assert (read.bytes, read.requests, read.absent) == (sum(file.stat().st_size for file in files), 71, 1)
    os.utime(path / "c" / "5" / "5", ns=(time.time_ns(),) * 2)
    with pytest.raises(OSError, match="changed"):
        matrix[:, :]
    os.truncate(path / "c" / "2" / "1", 0)
    with pytest.raises(OSError, match="c/2/1"):
        open_matrix(path)[:, :]


@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("mean", [1e8, 1e12])
@pytest.mark.parametrize("how", ["loaded", "gram", "iteration", "scaled"])
def test_a_sparse_column_with_a_huge_mean_loses_no_digits(monkeypatch, layout, mean, how):
    values = np.random.default_rng(0).poisson(0.3 * np.geomspace(3, 0.1, 103), (901, 103)).astype(float)
    values[:, 3] += mean
    if how in ("gram", "iteration"):
        force(monkeypatch, how == "gram")
    result = pca(layout(values), 5, method="auto" if how == "loaded" else "stream", scale=how == "scaled")
    centred = values - values.mean(axis=0)
    s = np.linalg.svd(centred / (centred.std(axis=0) if how == "scaled" else 1), compute_uv=False)
    assert_allclose(result.s, s[:5], rtol=1e-3)
    best = np.linalg.norm(s[5:]) / np.linalg.norm(s)
    assert_allclose([result.error.relative, verify(layout(values), result).error.relative], best, rtol=1e-3)


def test_products_with_a_basis_that_begins_at_an_odd_byte():
    if not packed.has_packed_products():
        pytest.skip("without compiled loops, blocks are unpacked by their reader")
    rng = np.random.default_rng(0)
    block = packed.Packed(PackedBlock(rng.integers(256, size=(100, 50), dtype="u1"), 200, rng.random((100, 4), "f4")))
    basis = np.zeros(200 * 32 * 4 + 1, "u1")[1:].view("f4").reshape(200, 32)
    basis[...] = rng.standard_normal(basis.shape)
    for product in (block.times(basis), tiles.thin_product(block.dense(), basis)):
        assert_allclose(product, block.dense().astype("f8") @ basis, atol=1e-3)
