"""Zarr on S3, Google Cloud Storage and HTTP, through obstore."""

from __future__ import annotations

import base64
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import timedelta
from functools import cache
from typing import Any

from .._core.access import Tally
from .._core.cancellation import stop_if_cancelled
from .._core.errors import changed, require
from .._core.reader import digest
from .stores import ByteRange, Payloads, Store
from .urls import login_of, public_url, query_of, without_secrets

SCHEMES = ("s3", "gs", "http", "https")
_IN_FLIGHT, _AHEAD_BYTES = 64, 2**24
_GRACE_SECONDS = 0.5
_ATTEMPTS = 3  # for bodies that break off; obstore itself repeats requests that fail before the body
_RETRIES = {
    "max_retries": 4,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {"init_backoff": timedelta(milliseconds=50), "max_backoff": timedelta(seconds=5), "base": 3},
}


@cache
def _first_process() -> int:
    return os.getpid()


def _refuse_after_fork(place: str) -> None:
    if _first_process() != os.getpid():
        raise OSError(
            f"{place} cannot be read in a process that was forked after a URL had been read, since obstore would hang; "
            "start processes with multiprocessing.get_context('spawn')"
        )


def _in_background(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """On a daemon thread, so that a server that never answers cannot keep the program from ending."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="fetch", daemon=True).start()
    return future


def _awaited(future: Future[Any]) -> Any:
    while not wait([future], 0.2).done:
        stop_if_cancelled()
    return future.result()


class RemoteStore(Store):
    medium, denies_absent = "remote", True
    most_sizes = _IN_FLIGHT

    def __init__(self, url: str, anonymous: bool, options: dict[str, Any]) -> None:
        stores = require("obstore.store", "remote", "reading a URL")
        self.name, login, query = public_url(url), login_of(url), query_of(url)
        _refuse_after_fork(self.name)
        scheme = self.name.partition(":")[0]
        self._lists, self._secrets = (
            not scheme.startswith("http"),
            [*_secrets_in(options), *re.findall("=([^&]*)", query), query],
        )
        plain = any(
            str(value).startswith("http://")
            for value in (self.name, *options.values(), os.getenv("AWS_ENDPOINT_URL"), os.getenv("AWS_ENDPOINT"))
        )
        options = {"retry_config": _RETRIES, **options}
        client = options["client_options"] = {
            "allow_http": plain,
            "timeout": "120s",
            **options.get("client_options", {}),
        }
        if login:
            token = base64.b64encode(":".join(login).encode()).decode()
            self._secrets += [login[1] or login[0], token]
            if scheme == "s3":
                options |= {"access_key_id": login[0], "secret_access_key": login[1]}
            else:
                client["default_headers"] = {"Authorization": f"Basic {token}", **client.get("default_headers", {})}
        if anonymous and self._lists:
            options["skip_signature"] = True
        kind = {"s3": stores.S3Store, "gs": stores.GCSStore}.get(scheme, stores.HTTPStore)
        try:
            self._client = kind.from_url(f"{self.name}?{query}" if query else self.name, **options)
            problem = None
        except Exception as error:  # obstore's errors share no base with Python's
            problem = self._said(error)
        if problem is not None:  # raised out here, so that it does not carry obstore's own message along
            raise ValueError(f"{self.name} cannot be opened: {problem}; check storage_options")
        self._versions: dict[str, Any] = {}

    def _said(self, error: Exception) -> str:
        return without_secrets(str(error).strip().partition("\n")[0], self._secrets)

    def _window(self, typical: int) -> int:
        return max(2, min(_IN_FLIGHT, _AHEAD_BYTES // max(typical, 1)))

    def ahead_bytes(self, typical: int) -> int:
        return self._window(typical) * typical

    def fetch(self, requests: Iterable[ByteRange], tally: Tally, typical: int = 0) -> Payloads:
        _refuse_after_fork(self.name)
        window: deque[tuple[ByteRange, Future[Any]]] = deque()

        def collect() -> Any:
            request, future = window.popleft()
            start, data = _awaited(future) or (0, None)
            tally.fetched(self.place(request.key), start, 0 if data is None else len(data))
            return data

        try:
            for request in requests:
                window.append((request, _in_background(self._attempt, self._download, request)))
                if len(window) >= self._window(typical):
                    yield collect()
            while window:
                yield collect()
        finally:
            # What is already on its way counts, whether or not anybody still wants it.
            arrived = wait([future for _, future in window], _GRACE_SECONDS).done
            window = deque(item for item in window if item[1] in arrived and not item[1].exception())
            while window:
                collect()

    def _download(self, request: ByteRange) -> tuple[int, memoryview]:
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

    def _attempt(self, action: Callable[[ByteRange], Any], request: ByteRange) -> Any:
        """The outcome, or None if the server says that there is no such object. No other failure passes for that."""
        from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

        for attempt in range(_ATTEMPTS):
            try:
                return action(request)
            except FileNotFoundError as error:
                failure: OSError = changed(self.place(request.key))
                if re.search(r"\b405 Method", str(error)):  # which obstore takes for "not found"
                    failure = OSError(
                        f"{self.place(request.key)}: the server does not allow this request (405); check it"
                    )
                elif request.key not in self._versions:
                    self.denies_absent = False
                    return None
                break
            except (PermissionDeniedError, UnauthenticatedError):
                failure = PermissionError(
                    f"{self.place(request.key)}: access was denied; check the credentials, or pass anonymous for "
                    "public data (a bucket that may not be listed also denies chunks that are absent)"
                )
                break
            except (BaseError, ConnectionError) as error:
                problem = self._said(error)
                failure = OSError(
                    f"{self.place(request.key)}: the request failed after retries ({problem}); check the server"
                )
                if "body" not in problem.lower():
                    break
                time.sleep(0.1 * attempt)
        raise failure

    def _size(self, request: ByteRange) -> tuple[int | None, int]:
        """The size if the server tells it, and the bytes that came. Some refuse HEAD, and a signed URL is for GET."""
        with suppress(OSError):
            return self._attempt(lambda r: self._client.head(r.key)["size"], request) or 0, 0
        with suppress(OSError):
            return self._attempt(
                lambda r: self._client.get(r.key, options={"range": (0, 1)}).meta["size"], request
            ) or 0, 1
        return None, 0

    def sizes(self, keys: Sequence[str], tally: Tally) -> list[int] | None:
        _refuse_after_fork(self.name)
        found = []
        for first in range(0, len(keys), _IN_FLIGHT):
            asked = [(key, _in_background(self._size, ByteRange(key))) for key in keys[first : first + _IN_FLIGHT]]
            for key, future in asked:
                size, fetched = _awaited(future)
                tally.fetched(self.place(key), 0, fetched)
                found.append(size)
        known = [size for size in found if size is not None]
        return [max(known) if size is None else size for size in found] if known or not keys else None

    def children(self, prefix: str) -> list[str]:
        if not self._lists:
            return []
        listing = None
        with suppress(PermissionError):  # consolidated metadata may still say
            listing = _awaited(
                _in_background(
                    self._attempt, lambda r: self._client.list_with_delimiter(r.key or None), ByteRange(prefix)
                )
            )
        return sorted(name.rstrip("/").rpartition("/")[2] for name in listing["common_prefixes"]) if listing else []

    def fingerprint(self, prefix: str) -> str | None:
        def listed(request: ByteRange) -> str:
            pages = self._client.list(request.key or None)
            return digest(*(digest([(item["path"], item["e_tag"]) for item in page]) for page in pages))

        try:
            return self._attempt(listed, ByteRange(prefix)) if self._lists else None
        except PermissionError:
            return None


def _secrets_in(options: Any) -> list[str]:
    found = []
    for key, value in options.items():
        if isinstance(value, dict):
            found += _secrets_in(value)
        elif isinstance(value, str) and re.search("secret|token|password|key|authorization|cookie", str(key), re.I):
            found += [value, value.rpartition(" ")[2]]
    return found
