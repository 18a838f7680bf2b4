"""Results, scores and checkpoints in a bucket, which is moto's on loopback."""

import io
import itertools
import json
import shutil
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from obstore.store import MemoryStore

from storage_adapters import open_matrix
from storage_adapters._internal import Connection
from superfast_lra import _places, approximate, load, pca
from superfast_lra._bucket import lease, publishing
from superfast_lra._bucket.path import RemotePath
from superfast_lra._results.score_store import new_scores

from ..servers import s3_server, serving
from ..support import interrupted, noisy, with_small_chunks_of_scores, write_zarr

VALUES = noisy(300, 200)
_BUCKETS = (f"results-{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def client():
    with s3_server() as running:
        yield running


@pytest.fixture
def bucket(client):
    client.create_bucket(Bucket=(name := next(_BUCKETS)))
    return name


def tops(client, bucket):
    return {item["Key"].partition("/")[0] for item in client.list_objects_v2(Bucket=bucket).get("Contents", [])}


def test_a_result_and_its_scores(client, bucket, monkeypatch):
    result = pca(VALUES, 3, out=(url := f"s3://{bucket}/fit.zarr"))
    scores = result.transform(VALUES, out=f"s3://{bucket}/scores.zarr")
    assert_allclose(scores[:], (VALUES - VALUES.mean(axis=0)) @ result.Vt.T, atol=1e-3)
    assert tops(client, bucket) == {"fit.zarr", "scores.zarr"}
    with pytest.raises(FileExistsError, match="overwrite"):
        result.save(url)
    with pytest.raises(ValueError, match="%23"):
        result.save(f"{url}#2", overwrite=True)
    monkeypatch.setattr("superfast_lra._results.store._room_for", lambda facts: 0)
    monkeypatch.setattr("superfast_lra._results.store.is_too_long", lambda size, share: size > 3000)
    loaded = load(url)
    assert not isinstance(loaded.U, np.ndarray)
    assert_array_equal(loaded.U[100:110], result.U[100:110])
    assert_array_equal(loaded.Vt, result.Vt)
    client.put_object(Bucket=bucket, Key="fit.zarr/.zattrs", Body=b"{}")
    with pytest.raises(OSError, match="moved or replaced"):
        loaded.U[:5]
    with pytest.raises(FileExistsError, match="not a result of ours"):
        result.save(url, overwrite=True)


def test_a_folder_that_is_cut_off_at_any_point_leaves_the_old_or_the_new(tmp_path, monkeypatch):
    """On a bucket in memory, since there are many points. The writer after it is cut off too."""
    names = [".zattrs", ".zgroup", "U/.zarray", "U/0.0"]
    for text in ("old", "new", "last"):
        (tmp_path / text / "U").mkdir(parents=True)
        for name in [*names, f"U/{text}"]:
            (tmp_path / text / name).write_text(text)
    connection, budget = Connection("http://127.0.0.1", False, {}), iter(())
    connection.is_bucket, path = True, RemotePath(connection.name, "fit", connection)
    monkeypatch.setattr(publishing, "confirm", lambda path: None)

    class Failing:
        def __getattr__(self, name):
            if name in ("put", "copy", "delete") and next(budget, None) is None:
                raise KeyboardInterrupt
            return getattr(objects, name)

    def publish(text, writes):
        nonlocal budget
        budget = iter(range(writes))
        with suppress(KeyboardInterrupt), publishing.new_folder(path) as folder:
            shutil.copytree(tmp_path / text, folder, dirs_exist_ok=True)
        whole = publishing.standing_for(path)
        [found] = {(whole / name).read_bytes().decode() for name in whole.names_below()}
        assert set(whole.names_below()) == {*names, f"U/{found}"}
        return found

    connection.client, outcomes = Failing(), []
    monkeypatch.setattr(connection, "each", lambda calls, *_: (_at_once(connection, own) for _, own in calls))
    for writes in range(21):
        objects = MemoryStore()
        publish("old", 100)
        outcomes.append(publish("new", writes))
        assert publish("last", writes // 2) in (outcomes[-1], "last") and publish("last", 100) == "last"
        assert len(objects.list().collect()) == 5
    assert outcomes == ["old"] * 6 + ["new"] * 15  # five uploads, and then the first removal


def _at_once(connection, action):
    return connection._attempt("", action)[0]


def test_one_writer_at_a_time_and_a_dead_one_is_succeeded(client, bucket, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.1)
    path = RemotePath.of(f"s3://{bucket}/a.csv")
    with _places.claim(path), monkeypatch.context() as elsewhere:
        elsewhere.setattr(lease, "_held", {})
        elsewhere.setattr(lease, "_MISSED_RENEWALS", 100)
        with pytest.raises(BlockingIOError, match="another run is writing"), _places.claim(path):
            pass
    client.put_object(Bucket=bucket, Key=".a.csv.lock", Body=b"of a run that died")
    with _places.claim(path), _places.new_file(path) as file:
        file.write(b"first")
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 60)
    with pytest.raises(BlockingIOError, match="has begun"), _places.claim(path), _places.new_file(path):
        client.put_object(Bucket=bucket, Key=".a.csv.lock", Body=b"of a run that took over")
    assert path.read_bytes() == b"first"


def test_a_run_goes_on_from_a_checkpoint(client, bucket, tmp_path, monkeypatch):
    store = write_zarr(tmp_path / "a", values := noisy(4000, 600), (100, 600))
    options = {"method": "stream", "checkpoint": f"s3://{bucket}/state", "checkpoint_every": 3600}
    assert interrupted(monkeypatch, 1, store, 3, **options)
    assert tops(client, bucket) == {"state"}
    result = approximate(matrix := open_matrix(store), 3, **options)
    assert matrix.access.entries < result.access.entries and not tops(client, bucket)
    assert_array_equal(result.s, approximate(store, 3, method="stream").s)
    assert_allclose(result.s, np.sqrt(np.linalg.eigvalsh(values.T @ values)[:-4:-1]), rtol=1e-3)


def test_the_command_from_a_bucket_to_a_bucket(client, bucket, call):
    np.save(data := io.BytesIO(), VALUES)
    client.put_object(Bucket=bucket, Key="in/a.npy", Body=data.getvalue())
    url = f"s3://dummy:SECRET@{bucket}"
    status, output, errors = call(f"run {url}/in/a.npy --rank 3 --out {url}/fit.zarr --scores {url}/s.csv --json")
    assert (status, errors) == (0, "") and "SECRET" not in output
    table = pd.read_csv(client.get_object(Bucket=bucket, Key="s.csv")["Body"], index_col=0)
    assert_allclose(np.linalg.norm(table, axis=0), np.linalg.svd(VALUES, compute_uv=False)[:3], rtol=1e-4)
    assert json.loads(output)["out"] == f"s3://{bucket}/fit.zarr" and tops(client, bucket) == {
        "in",
        "fit.zarr",
        "s.csv",
    }
    status, _, errors = call(f"run {url}/in/*.npy --rank 3 --scores s3://{bucket}/in/a.npy --overwrite")
    assert status and "never written to" in errors and "SECRET" not in errors
    status, _, errors = call("run a.zarr --rank 3 --out s3://no-such-bucket/fit.zarr")
    assert status and "bucket" in errors


def test_a_result_is_loaded_from_a_web_server_but_not_written_to_one(tmp_path):
    (result := pca(VALUES, 3)).save(tmp_path / "fit.zarr")
    with serving(tmp_path) as server:
        server.head_status = 403
        assert_array_equal(load(f"{server.url}/fit.zarr").U, result.U)
        with pytest.raises(FileNotFoundError):
            load(f"{server.url}/typo.zarr")
        with pytest.raises(ValueError, match="web server"):
            result.save(f"{server.url}/other.zarr")


def test_tasks_put_their_scores_into_the_bucket_and_a_strangers_chunk_is_noticed(client, bucket, monkeypatch):
    with_small_chunks_of_scores(monkeypatch)
    result, url = pca(values := noisy(200, 40), 3, threads=2), f"s3://{bucket}/scores.zarr"
    expected = (values - values.mean(axis=0)) @ result.Vt.T
    assert_allclose(result.transform(values, out=url)[...], expected, atol=1e-4)
    with pytest.raises(OSError, match="c/0/0 is not as this run wrote it"):  # noqa: SIM117
        with new_scores(RemotePath.of(url), True, (4, 2), "f4", 2) as store:
            store.add(0, np.ones((4, 2), "f4"))
            client.put_object(Bucket=bucket, Key=".scores.zarr.next/c/0/0", Body=b"late")
    assert_allclose(open_matrix(url)[:, :], expected, atol=1e-4)
