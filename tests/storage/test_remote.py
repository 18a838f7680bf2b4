"""Zarr by URL, against servers on loopback. Every cloud client gets dummy credentials and a loopback endpoint."""

import json
import socket

import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._transport import connection
from superfast_lra import approximate

from ..servers import s3_server, serving, upload
from ..support import command_json, noisy, write_zarr

VALUES = noisy(120, 400)
FAST = {"retry_config": {"max_retries": 2}}


@pytest.fixture
def server(tmp_path):
    write_zarr(tmp_path / "a.zarr", VALUES, (20, 10))
    write_zarr(tmp_path / "sharded.zarr", VALUES, (20, 50), shards=(60, 200))
    with serving(tmp_path) as running:
        yield running


@pytest.mark.parametrize("name", ["a.zarr", "sharded.zarr"])
def test_counts_equal_the_servers_log(server, name):
    result = approximate(f"{server.url}/{name}", 3, method="stream")
    assert_allclose(result.s, approximate(VALUES, 3).s, rtol=1e-3)
    assert (result.access.requests, result.access.bytes) == (len(server.log), sum(size for _, size in server.log))


def test_many_requests_are_in_flight(server):
    matrix = open_matrix(f"{server.url}/a.zarr")
    server.delay, server.most_active = 0.6, 0
    matrix.rows([0])
    assert server.most_active >= 30


@pytest.mark.parametrize("faults", [[500, 503], ["cut"], ["cut", 502, "cut"]])
def test_passing_failures_are_retried(server, faults):
    server.faults["a.zarr/c/1/2"] = list(faults)
    assert_array_equal(open_matrix(f"{server.url}/a.zarr")[:, :], VALUES)
    assert not server.faults["a.zarr/c/1/2"]


@pytest.mark.parametrize("fault", [500, 403, 401, 405, "cut"])
def test_a_lasting_failure_is_an_error_and_never_an_absent_chunk(server, fault):
    matrix = open_matrix(f"{server.url}/a.zarr", storage_options=FAST)
    server.faults["a.zarr/c/1/2"] = [fault] * 100
    with pytest.raises(OSError, match="c/1/2"):
        matrix.rows([20])
    assert len(server.faults["a.zarr/c/1/2"]) >= 85 and matrix.access.absent == 0


def test_only_not_found_is_absent(server):
    (server.root / "a.zarr/c/1/2").unlink()
    matrix = open_matrix(f"{server.url}/a.zarr")
    assert not matrix[20, 20:30].any() and matrix.access.absent == 1


def test_a_server_that_ignores_ranges_is_refused(server):
    server.faults["sharded.zarr/c/0/0"] = ["whole"] * 20
    with pytest.raises(OSError, match="c/0/0"):
        open_matrix(f"{server.url}/sharded.zarr").rows([0])


def test_an_object_that_changes_between_reads_is_refused(server):
    matrix = open_matrix(f"{server.url}/a.zarr")
    matrix.rows([0])
    zarr.open_array(server.root / "a.zarr", mode="r+")[0, 0] = 5
    with pytest.raises(OSError, match="changed"):
        matrix.rows([0])


def test_a_group_is_listed_from_its_consolidated_metadata(server):
    zarr.open_group(server.root / "g.zarr", mode="w", zarr_format=2).create_array("only", data=VALUES)
    zarr.consolidate_metadata(server.root / "g.zarr")
    server.faults["g.zarr/zarr.json"] = [403]  # as from a bucket that denies what is absent
    assert_array_equal(open_matrix(f"{server.url}/g.zarr")[:, :], VALUES)
    with pytest.raises(FileNotFoundError, match=r"typo\.zarr"):
        open_matrix(f"{server.url}/typo.zarr")


@pytest.mark.parametrize("is_denied", [False, True])
def test_coordinates_that_may_not_be_read_are_said_to_be_lacking(server, is_denied):
    field = xr.DataArray(VALUES[:4, :3], {"time": [5, 6, 7, 8]}, ("time", "x"), name="t")
    field.to_zarr(server.root / "field.zarr", consolidated=False)
    server.faults |= {f"field.zarr/{key}": [403] * is_denied for key in ("zarr.json", ".zgroup", ".zarray")}
    result = approximate(f"{server.url}/field.zarr/t", 2)
    assert any("no coordinates" in note for note in result.provenance["read_as"]) == is_denied
    assert result.row_labels is None if is_denied else result.row_labels.tolist() == [5, 6, 7, 8]


def test_secrets_in_a_url_are_not_recorded(server):
    result = approximate(f"{server.url}/a.zarr?signature=secret", 2)
    assert result.provenance["source"] == f"{server.url}/a.zarr"


def test_google_cloud_storage(server):
    account = {
        "gcs_base_url": server.url,
        "disable_oauth": True,
        "client_email": "",
        "private_key": "",
        "private_key_id": "",
    }
    options = {"service_account_key": json.dumps(account), "client_options": {"allow_http": True}}
    (server.root / "bucket").symlink_to(server.root)
    assert_array_equal(open_matrix("gs://bucket/a.zarr", anonymous=True, storage_options=options)[:, :], VALUES)


def test_s3_with_credentials_and_anonymously(tmp_path):
    zarr.open_group(tmp_path / "g", mode="w").create_array("x", data=VALUES, chunks=(20, 50), shards=(60, 200))
    with s3_server() as client:
        upload(client, tmp_path, "public", "public-read")
        upload(client, tmp_path, "private")
        assert_array_equal(open_matrix("s3://private/g")[:, :], VALUES)
        facts = command_json("run", "s3://public/g", "--dataset", "x", "--anonymous", "--rank", 3)
        assert_allclose(facts["singular_values"], approximate(VALUES, 3).s, rtol=1e-5)
        with pytest.raises(PermissionError, match="denied"):
            open_matrix("s3://private/g", "x", anonymous=True)
        with pytest.raises(FileNotFoundError, match="the bucket of s3://typo"):
            open_matrix("s3://typo/g")


def test_neighbours_in_a_shard_are_fetched_together_and_gaps_are_not(server):
    matrix = open_matrix(f"{server.url}/sharded.zarr")
    assert_array_equal(matrix[:, :], VALUES)
    before = matrix.access
    assert_array_equal(matrix[:, :], VALUES)
    whole, before = matrix.access - before, matrix.access
    assert (whole.requests, whole.chunks) == (4, 48)
    assert_array_equal(matrix.rows([0, 40]), VALUES[[0, 40]])
    assert (matrix.access - before).bytes == pytest.approx(whole.bytes / 3, rel=0.02)


@pytest.fixture
def hasty(monkeypatch):
    """obstore's own retries take a second each time."""
    monkeypatch.setitem(connection._QUICK_RETRIES, "max_retries", 0)


def test_an_outage_is_waited_out_and_told_of_once(server, hasty, caplog):
    matrix = open_matrix(f"{server.url}/a.zarr?signature=secret")
    server.faults |= {"a.zarr/c/1/2": [503, 500, 429], "a.zarr/c/0/0": [504]}
    assert_array_equal(matrix[:, :], VALUES)
    [notice] = caplog.messages
    assert "trying again for up to 10 minutes" in notice and "secret" not in notice


def test_an_outage_that_lasts_is_an_error(server, hasty, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.3)
    server.faults["a.zarr/c/1/2"] = [503] * 100
    with pytest.raises(OSError, match=r"c/1/2.*503"):
        open_matrix(f"{server.url}/a.zarr")[:, :]
    assert 90 < len(server.faults["a.zarr/c/1/2"]) < 99


def test_a_server_that_goes_away_is_waited_for_but_a_wrong_address_is_not(server, hasty, monkeypatch, caplog):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match="check the address"):
            open_matrix(f"http://127.0.0.1:{unused.getsockname()[1]}/a.zarr")
    server.faults["a.zarr/zarr.json"] = [500]
    with pytest.raises(OSError, match="500"):
        open_matrix(f"{server.url}/a.zarr")
    assert not caplog.messages
    matrix = open_matrix(f"{server.url}/a.zarr")
    server.faults["a.zarr/c/1/2"] = ["drop"]
    assert_array_equal(matrix[:, :], VALUES)
    assert len(caplog.messages) == 1
    server.faults["a.zarr/c/1/2"] = [400] * 5
    with pytest.raises(OSError, match="400"):
        matrix[:, :]
    assert len(server.faults["a.zarr/c/1/2"]) == 4
