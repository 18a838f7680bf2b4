"""Zarr on S3, Google Cloud Storage and HTTP, through obstore."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from .._core.access import Tally
from .._core.errors import changed, require
from .._core.reader import digest
from .stores import Payloads, Request, Store

SCHEMES = ("s3", "gs", "http", "https")
_IN_FLIGHT, _AHEAD_BYTES = 64, 2**24
_ATTEMPTS = 3  # for bodies that break off; obstore itself repeats requests that fail before the body
_RETRIES = {
    "max_retries": 4,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {"init_backoff": timedelta(milliseconds=50), "max_backoff": timedelta(seconds=5), "base": 3},
}


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * _IN_FLIGHT, thread_name_prefix="fetch")


def public_url(url: str) -> str:
    """Without the password or signature that it may carry, since it is shown and saved."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")


class RemoteStore(Store):
    medium = "remote"
    most_sizes = _IN_FLIGHT

    def __init__(self, url: str, anonymous: bool, options: dict[str, Any]) -> None:
        stores = require("obstore.store", "remote", "reading a URL")
        self.name, self._lists = public_url(url), not url.startswith("http")
        plain = any(
            str(value).startswith("http://")
            for value in (url, *options.values(), os.getenv("AWS_ENDPOINT_URL"), os.getenv("AWS_ENDPOINT"))
        )
        options = {"retry_config": _RETRIES, **options}
        options["client_options"] = {"allow_http": plain, "timeout": "120s", **options.get("client_options", {})}
        if anonymous and self._lists:
            options["skip_signature"] = True
        kind = {"s3": stores.S3Store, "gs": stores.GCSStore}.get(urlsplit(url).scheme, stores.HTTPStore)
        try:
            self._client = kind.from_url(url.rstrip("/"), **options)
        except Exception as error:  # obstore's errors share no base with Python's
            raise ValueError(f"{self.name} cannot be opened: {_first_line(error)}; check storage_options") from None
        self._versions: dict[str, Any] = {}

    def _window(self, typical: int) -> int:
        return max(2, min(_IN_FLIGHT, _AHEAD_BYTES // max(typical, 1)))

    def ahead_bytes(self, typical: int) -> int:
        return self._window(typical) * typical

    def fetch(self, requests: Iterable[Request], tally: Tally, typical: int = 0) -> Payloads:
        window: deque[tuple[Request, Future[Any]]] = deque()

        def collect() -> Any:
            request, future = window.popleft()
            start, data = future.result() or (0, None)
            tally.fetched(self.place(request.key), start, 0 if data is None else len(data))
            return data

        try:
            for request in requests:
                window.append((request, _pool(os.getpid()).submit(self._attempt, self._download, request)))
                if len(window) >= self._window(typical):
                    yield collect()
            while window:
                yield collect()
        finally:
            # What is already on its way counts, whether or not anybody still wants it.
            window = deque(item for item in window if not item[1].cancel() and not item[1].exception())
            while window:
                collect()

    def _download(self, request: Request) -> tuple[int, memoryview]:
        key, start, size = request
        part = None if size is None else {"suffix": size} if start < 0 else (start, start + size)
        reply = self._client.get(key, options={"range": part} if part else None)
        version = reply.meta["e_tag"], reply.meta["size"]
        if self._versions.setdefault(key, version) != version:
            raise changed(self.place(key))
        start, size = self.span(request, reply.meta["size"])
        data = memoryview(reply.bytes())
        if len(data) != size:
            raise ConnectionError(f"body has {len(data)} bytes of {size}")
        return start, data

    def _attempt(self, action: Callable[[Request], Any], request: Request) -> Any:
        """The outcome, or None if the server says that there is no such object. No other failure passes for that."""
        from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

        for attempt in range(_ATTEMPTS):
            try:
                return action(request)
            except FileNotFoundError:
                if request.key in self._versions:
                    raise changed(self.place(request.key)) from None
                return None
            except (PermissionDeniedError, UnauthenticatedError):
                raise PermissionError(
                    f"{self.place(request.key)}: access was denied; check the credentials, or pass anonymous for "
                    "public data (a bucket that may not be listed also denies chunks that are absent)"
                ) from None
            except (BaseError, ConnectionError) as error:
                problem = _first_line(error)
                if "body" not in problem.lower():
                    break
                time.sleep(0.1 * attempt)
        raise OSError(f"{self.place(request.key)}: the request failed after retries ({problem}); check the server")

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int]:
        def size(key: str) -> int:
            return self._attempt(lambda request: self._client.head(request.key)["size"], Request(key)) or 0

        for key in keys:
            tally.fetched(self.place(key), 0, 0)
        return list(_pool(os.getpid()).map(size, keys))

    def children(self, prefix: str) -> list[str]:
        if not self._lists:
            return []
        listing = self._attempt(lambda request: self._client.list_with_delimiter(request.key or None), Request(prefix))
        return sorted(name.rstrip("/").rpartition("/")[2] for name in listing["common_prefixes"]) if listing else []

    def fingerprint(self, prefix: str) -> str | None:
        def listed(request: Request) -> str:
            pages = self._client.list(request.key or None)
            return digest(*(digest([(item["path"], item["e_tag"]) for item in page]) for page in pages))

        try:
            return self._attempt(listed, Request(prefix)) if self._lists else None
        except PermissionError:
            return None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
