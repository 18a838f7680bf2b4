"""The dense baselines, and the engine on a real multi-process cluster on loopback."""

import os
import pickle
import signal

import dask.sizeof
import numpy as np
import pytest
from distributed.comm import CommClosedError
from numpy.testing import assert_allclose

from storage_adapters import from_function, open_matrix
from superfast_lra import approximate, audit, baselines, pca, plan, verify
from superfast_lra._execution.cluster import Cluster
from superfast_lra._execution.workers import Parcel
from superfast_lra._results.score_store import ChunkWriter

from ..servers import serving
from ..support import (
    command_json,
    force,
    linked_chunks,
    noisy,
    posix_only,
    truth,
    with_small_chunks_of_scores,
    with_spectrum,
    write_bed,
    write_hdf5,
    write_npy,
    write_zarr,
)


@pytest.mark.parametrize("shape", [(300, 8, 5), (40, 20, 15)])
@pytest.mark.parametrize(
    ("method", "options", "passes"),
    [("randomized_svd", {"power_iterations": 2}, 7), ("tall_skinny_svd", {}, 3), ("exact_als", {"steps": 12}, 25)],
)
def test_baselines_agree_with_numpy_and_are_counted(tmp_path, monkeypatch, shape, method, options, passes):
    monkeypatch.setattr(baselines, "_BLOCK_ENTRIES", 3000)
    values = noisy(shape[0], shape[1] * shape[2], dtype="f8", noise=0.01) + 1
    store = write_hdf5(tmp_path / "a.h5", values.reshape(shape), (10, 3, 4))
    factors = getattr(baselines, method)(store, 3, center=True, **options)
    exact = approximate(values, 3, center=True)
    assert_allclose(factors.Vt, exact.Vt, atol=2e-3)
    assert factors.access.entries == passes * values.size
    assert baselines.exact_residual(store, factors) == pytest.approx(exact.error.relative, rel=1e-4)


def test_exact_baselines_take_complex_data():
    values = with_spectrum(50, 80, [3, 2, 1], dtype="c16")
    for method in (baselines.tall_skinny_svd, baselines.exact_als):
        assert baselines.exact_residual(values, method(values, 3)) < 1e-12


def test_compare_puts_the_methods_side_by_side(tmp_path):
    rows = command_json("compare", write_zarr(tmp_path / "a", noisy(300, 200), (100, 100)), "--rank", 3)["methods"]
    assert len(rows) == 6 and all(row["seconds"] > 0 and row["share"] >= 1 and row["memory"] > 10**7 for row in rows)
    assert (
        rows[0]["true_error"] == pytest.approx(rows[-1]["true_error"], rel=1e-4)
        and rows[2]["true_error"] > rows[-1]["true_error"]
    )


@pytest.mark.parametrize("options", [{"method": "sample", "max_read": 0.5}, {"method": "stream", "scale": True}])
def test_a_cluster_gives_the_same_answer_and_the_same_counts(client, tiled, options):
    local, remote = (audit(tiled[1], 5, center=True, client=c, **options) for c in (None, client))
    assert_allclose(remote.result.U, local.result.U, atol=1e-5)
    assert remote.phases == local.phases
    assert verify(tiled[1], remote.result, client=client).error.relative == pytest.approx(
        truth(tiled[0], local.result)[0], rel=1e-4
    )


@pytest.mark.parametrize("gram", [False, True])
def test_every_solver_of_passes_runs_on_a_cluster(client, tmp_path, monkeypatch, gram):
    force(monkeypatch, gram)
    values = noisy(900, 300, noise=1) + 5
    store = write_zarr(tmp_path / "a", values, (50, 300))
    local, remote = (pca(store, 10, method="stream", precision=1e-4, client=c) for c in (None, client))
    assert set(remote.provenance["solvers"]) >= ({"Gram matrix", "other factor"} if gram else {"block Krylov"})
    assert_allclose(remote.s, np.linalg.svd(values - values.mean(axis=0, dtype="f8"))[1][:10], rtol=1e-4)
    assert remote.access.bytes == local.access.bytes


@pytest.fixture
def replies(monkeypatch):
    """For each that reaches the driver, its number of tasks and its size."""
    seen, real = [], Cluster._replies

    def counted(*arguments):
        for reply in real(*arguments):
            seen.append((sum(done.tasks for done in reply.contents[0]), dask.sizeof.sizeof(reply)))
            yield reply

    monkeypatch.setattr(Cluster, "_replies", counted)
    return seen


def test_sums_are_joined_on_the_workers_and_tell_their_size(client, tmp_path, monkeypatch, replies):
    force(monkeypatch, gram=True)
    monkeypatch.setattr("superfast_lra._solvers.gram.shape._BAND_BYTES", 0)
    values = noisy(12_000, 100, dtype="f8")
    result = approximate(write_npy(tmp_path / "a.npy", values), 3, factors="right", method="stream", client=client)
    assert_allclose(result.s, np.linalg.svd(values, compute_uv=False)[:3], rtol=1e-9)
    assert sum(tasks for tasks, _ in replies) > 8 * len(replies)
    assert all(100 * 100 * 8 < size < 2 * 100 * 100 * 8 for _, size in replies)


def test_an_updating_sample_goes_on_as_a_pass_on_a_cluster(client, tmp_path, monkeypatch, no_loading):
    force(monkeypatch, gram=False)
    values = noisy(2400, 1100, noise=2)
    store, options = (
        write_zarr(tmp_path / "a", values, (4, 1100), compressors=None),
        {"factors": "right", "excess": 0.01},
    )
    local, remote = (approximate(store, 4, client=own, **options) for own in (None, client))
    assert remote.provenance["solvers"][0] == "sampled updating" and remote.error.measured
    assert_allclose(remote.s, local.s, rtol=1e-4)
    assert truth(values, remote)[1] < 0.01 and remote.access == local.access


@pytest.mark.parametrize("chunks", [(10, 60), (10, 20)])
def test_steps_are_learnt_on_the_workers(client, tmp_path, monkeypatch, replies, chunks):
    monkeypatch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**8)
    monkeypatch.setattr("superfast_lra._driver.learning._LARGEST_STRIP", 0)
    counts = np.random.default_rng(0).poisson(np.exp(noisy(400, 60) / 2)).astype("f8")
    result = pca(write_zarr(tmp_path / "a", counts, chunks), 3, prepare="normalize,log1p,standardize", client=client)
    logs = np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.median(counts.sum(axis=1)))
    expected = np.linalg.svd((logs - logs.mean(axis=0)) / logs.std(axis=0, ddof=1), compute_uv=False)[:3]
    assert_allclose(result.s, expected, rtol=1e-6)
    assert max(tasks for tasks, _ in replies) >= 8


def test_workers_write_their_own_scores(client, tmp_path, monkeypatch, replies):
    with_small_chunks_of_scores(monkeypatch)
    result = pca(values := noisy(1003, 40), 3)
    monkeypatch.setattr(ChunkWriter, "_write", None)  # in the driver alone
    scores = result.transform(write_zarr(tmp_path / "a", values, (10, 40)), out=tmp_path / "out", client=client)
    assert_allclose(scores[...], (values - values.mean(axis=0)) @ result.Vt.T, atol=1e-4)
    assert sum(tasks for tasks, _ in replies) > 3 * len(replies)


def test_the_drivers_memory_does_not_bind_the_workers(client, tmp_path):
    values = noisy(4000, 100)
    store = linked_chunks(tmp_path / "a", np.tile(values, (10, 2)), 2)  # a chunk is 32 MB
    options = {"factors": "right", "method": "stream", "memory": "40MB"}
    with pytest.raises(ValueError, match="memory"):
        approximate(store, 3, **options)
    assert "on the cluster, whose 2 threads have" in plan(store, 3, client=client, **options).steps[-1]
    result = approximate(store, 3, client=client, **options)
    assert_allclose(result.s, np.linalg.svd(values, compute_uv=False)[:3] * 40**0.5, rtol=1e-4)


def test_a_basis_that_cannot_be_sent_is_sent_again(client, tiled, monkeypatch):
    errors, scatter = [CommClosedError("the worker has died")] * 2, client.scatter

    def failing(*arguments, **options):
        assert not options.get("broadcast")
        if errors:
            raise errors.pop()
        return scatter(*arguments, **options)

    monkeypatch.setattr(client, "scatter", failing)
    monkeypatch.setattr("superfast_lra._execution.cluster._NOTICING_SECONDS", 0.05)
    result = approximate(tiled[1], 5, method="sample", max_read=0.5, client=client)
    assert not errors and truth(tiled[0], result)[1] < 0.05


def test_genotypes_on_a_cluster_take_the_same_passes_to_the_dense_answer(client, tmp_path, monkeypatch):
    force(monkeypatch, gram=False)
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.2, 0.8, (4, 300))[rng.integers(4, size=3000)]).astype(float)
    store, p = write_bed(tmp_path / "a.bed", calls), calls.mean(axis=0) / 2
    local, remote = (pca(store, 3, prepare="genotype", method="stream", client=own) for own in (None, client))
    expected = np.linalg.svd((calls - 2 * p) / np.sqrt(2 * p * (1 - p)), compute_uv=False)[:3]
    assert_allclose(remote.s, expected, rtol=1e-3)
    assert remote.provenance["solvers"] == local.provenance["solvers"]


@pytest.mark.parametrize("offset", range(1, 4))
def test_arrays_arrive_aligned_wherever_they_lie_in_a_message(offset):
    values, buffers = np.asfortranarray(noisy(30, 7)), []
    rest = pickle.dumps(Parcel(values), protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(offset) + own.raw())[offset:] for own in buffers]
    [arrived] = pickle.loads(rest, buffers=shifted).contents
    assert buffers and arrived.flags.aligned and np.array_equal(arrived, values)


def test_the_sketches_of_a_sample_come_back_together(client, monkeypatch, replies):
    monkeypatch.setattr("superfast_lra._execution.cluster._BATCHES_OF_A_THREAD", 1)
    left, right = (np.linalg.qr(noisy(100_000, 3, seed))[0] for seed in (0, 1))
    source = from_function(lambda i, j: (left[i] * np.float32([9, 5, 2])) @ right[j].T, (100_000,) * 2, dtype="f4")
    result = approximate(source, 3, method="sample", client=client)
    assert max(tasks for tasks, _ in replies) > 1
    assert_allclose(result.s, [9, 5, 2], rtol=1e-3)


def test_only_the_workers_read(client, tiled, monkeypatch):
    matrix = open_matrix(tiled[1])
    monkeypatch.setattr("storage_adapters._transport.stores.FolderStore.fetch", None)
    assert approximate(matrix, 5, method="stream", client=client).access.bytes > matrix.stored_bytes


def test_the_command_takes_a_scheduler_address(client, tiled):
    facts = command_json("run", tiled[1], "--rank", 3, "--method", "stream", "--scheduler", client.scheduler.address)
    assert_allclose(facts["singular_values"], approximate(tiled[1], 3, method="stream").s, rtol=1e-5)


def test_an_error_on_a_worker_reaches_the_caller_whole(client, tmp_path):
    store = write_zarr(tmp_path / "a", noisy(300, 200), (100, 100))
    (tmp_path / "a/c/1/1").write_bytes(b"broken!")
    with pytest.raises(OSError, match="c/1/1: it is corrupt"):
        approximate(store, 3, method="stream", client=client)


@posix_only
def test_a_worker_killed_in_the_middle_of_a_pass_changes_nothing(client, tmp_path):
    x, marker, driver = np.linspace(0, 1, 4000), str(tmp_path / "killed"), os.getpid()

    def block(rows, columns):
        in_a_pass = len(rows) > 1 and rows[-1] - rows[0] == len(rows) - 1
        if in_a_pass and 2000 in rows and os.getpid() != driver and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / (1 + 50 * (x[rows, None] - x[columns]) ** 2)

    local, remote = (
        approximate(from_function(block, (4000, 4000), dtype="f8"), 4, method="stream", client=c)
        for c in (None, client)
    )
    assert os.path.exists(marker)
    assert_allclose(remote.U, local.U, atol=1e-10)
    assert remote.access == local.access


def test_an_object_that_changes_between_two_passes_is_an_error(client, tmp_path):
    write_zarr(tmp_path / "a", values := noisy(300, 200), (100, 200))
    with serving(tmp_path) as server:
        matrix = open_matrix(f"{server.url}/a")
        result = approximate(matrix, 3, method="stream", client=client)
        assert_allclose(result.s, np.linalg.svd(values, compute_uv=False)[:3], rtol=1e-3)
        write_zarr(tmp_path / "b", 2 * values, (100, 200))
        os.replace(tmp_path / "b/c/1/0", tmp_path / "a/c/1/0")
        with pytest.raises(OSError, match="c/1/0: it changed"):
            verify(matrix, result, client=client)


def test_workers_read_a_file_by_url(client, tmp_path):
    write_hdf5(tmp_path / "a.h5", values := noisy(300, 200), (100, 200), compression="lzf")
    with serving(tmp_path) as server:
        result = approximate(f"{server.url}/a.h5", 3, method="stream", client=client)
    assert_allclose(result.s, np.linalg.svd(values, compute_uv=False)[:3], rtol=1e-3)
    assert result.access.bytes == sum(size for _, size in server.log)
