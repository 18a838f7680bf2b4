"""Zarr by URL, against servers on loopback. Every cloud client gets dummy credentials and a loopback endpoint."""

import json

import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import approximate

from ..servers import serving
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


def test_s3_with_credentials_and_anonymously(tmp_path, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        settings = {
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": "dummy",
            "DEFAULT_REGION": "us-east-1",
            "ENDPOINT_URL": endpoint,
            "EC2_METADATA_DISABLED": "true",
        }
        for name, value in settings.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        zarr.open_group(tmp_path / "g", mode="w").create_array("x", data=VALUES, chunks=(20, 50), shards=(60, 200))
        client = boto3.client("s3", endpoint_url=endpoint)
        for bucket, access in (("public", "public-read"), ("private", "private")):
            client.create_bucket(Bucket=bucket)
            for file in filter(lambda path: path.is_file(), (tmp_path / "g").rglob("*")):
                client.put_object(
                    Bucket=bucket, Key=str(file.relative_to(tmp_path)), Body=file.read_bytes(), ACL=access
                )
        assert_array_equal(open_matrix("s3://private/g")[:, :], VALUES)
        facts = command_json("run", "s3://public/g", "--dataset", "x", "--anonymous", "--rank", 3)
        assert_allclose(facts["singular_values"], approximate(VALUES, 3).s, rtol=1e-5)
        with pytest.raises(PermissionError, match="denied"):
            open_matrix("s3://private/g", "x", anonymous=True)
    finally:
        server.stop()
