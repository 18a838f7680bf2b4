"""An HTTP server on loopback that logs what it sends, and misbehaves on request."""

import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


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
                (int(wanted[1]), int(wanted[2] or len(body) - 1) + 1)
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
    """`faults[key]` lists what the next requests for it get: a status, "cut", or "whole" to ignore a range."""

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
