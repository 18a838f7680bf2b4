"""An HTTP server on loopback that logs what it sends, and misbehaves on request."""

import logging
import os
import re
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock
from urllib.parse import quote, unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        server, key = self.server, unquote(urlsplit(self.path).path).strip("/")
        with server.lock:
            server.active += 1
            server.most_active = max(server.most_active, server.active)
            fault = server.faults[key].pop(0) if server.faults.get(key) and self.command == "GET" else None
        time.sleep(server.delay)
        with server.lock:
            server.active -= 1
        if fault == "drop":
            self.close_connection = True
            return
        file = server.root / key
        status = fault if isinstance(fault, int) else 200 if file.is_file() else server.absent_status
        status = server.head_status or status if self.command == "HEAD" else status
        server.credentials.add((self.headers["Authorization"], urlsplit(self.path).query))
        body, headers = b"", {}
        if status == 200:
            body = file.read_bytes()
            headers = {"ETag": f'"{file.stat().st_mtime_ns}"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
        if (
            status == 200
            and fault != "whole"
            and (wanted := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")))
        ):
            start, stop = (
                (int(wanted[1]), min(len(body), int(wanted[2] or len(body)) + 1))
                if wanted[1]
                else (len(body) - int(wanted[2]), len(body))
            )
            status, headers["Content-Range"], body = 206, f"bytes {start}-{stop - 1}/{len(body)}", body[start:stop]
        sent = b"" if self.command == "HEAD" else body[: len(body) // 2] if fault == "cut" else body
        server.log.append((key, len(sent)))
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(sent)
        self.close_connection = fault == "cut"

    do_HEAD = do_GET


class Server(ThreadingHTTPServer):
    """`faults[key]` lists what the next requests for it get: a status, "cut", "drop", or "whole" (no range)."""

    request_queue_size = 256

    def __init__(self, root, delay=0.0):
        super().__init__(("127.0.0.1", 0), Handler)
        self.root, self.delay, self.faults, self.log = Path(root), delay, {}, []
        self.lock, self.active, self.most_active = threading.Lock(), 0, 0
        self.absent_status, self.head_status, self.credentials = 404, None, set()
        self.url = f"http://127.0.0.1:{self.server_port}"


@contextmanager
def serving(root, delay=0.0):
    with Server(root, delay) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@cache
def _server_of(root):
    server = Server(root)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server


def url_of(path):
    """Of a temporary file, on a server that runs until the tests end."""
    root = next(
        own for own in Path(path).resolve().parents if own == Path(tempfile.gettempdir()).resolve() or own == own.parent
    )
    return f"{_server_of(root).url}/{quote(Path(path).resolve().relative_to(root).as_posix())}"


def dummy_aws(endpoint):
    return {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextmanager
def s3_server():
    """moto on loopback, with the environment that leads every client there. Gives a client of boto3."""
    import boto3
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    try:
        with mock.patch.dict(os.environ, dummy_aws(endpoint)):
            yield boto3.client("s3", endpoint_url=endpoint)
    finally:
        server.stop()


def upload(client, folder, bucket, access="private"):
    client.create_bucket(Bucket=bucket)
    for file in filter(Path.is_file, folder.rglob("*")):
        client.put_object(Bucket=bucket, Key=file.relative_to(folder).as_posix(), Body=file.read_bytes(), ACL=access)
