"""Requests to S3, Google Cloud Storage and HTTP through obstore, which outlast an outage and give away no secret."""

from __future__ import annotations

import base64
import logging
import os
import random
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any

from .._core.cancellation import stop_if_cancelled
from .._core.errors import require
from .urls import login_of, public_url, query_of, without_secrets

SCHEMES = ("s3", "gs", "http", "https")
IN_FLIGHT = 64
PATIENCE_SECONDS, _LONGEST_PAUSE, _NOTICE_SECONDS = 600.0, 15.0, 60.0
_BODY_ATTEMPTS = 3  # for bodies that break off; obstore itself repeats requests that fail before the body
_QUICK_RETRIES = {
    "max_retries": 4,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {"init_backoff": timedelta(milliseconds=50), "max_backoff": timedelta(seconds=5), "base": 3},
}
_BUSY = re.compile(r"(?<=status code: )(429|503)\b[\w ]*")
_FAILING = re.compile(r"(?<=status code: )(408|500|502|504)\b[\w ]*")
_CUT_OFF = re.compile(r"error sending request|timed out|\bbody\b|connection|broken pipe", re.I)

Action = Callable[[Any], Any]  # of an obstore client
Version = tuple[str, int]


def version_of(meta: Any) -> Version:
    """What tells one content of an object from another. The second part is its size."""
    return str(meta["e_tag"] or meta["last_modified"]), int(meta["size"])


def is_busy(problem: str) -> bool:
    """Whether the server itself has said that it cannot answer just now."""
    return bool(_BUSY.search(problem) or _FAILING.search(problem))


@cache
def _first_process() -> int:
    return os.getpid()


def _refuse_after_fork(place: str) -> None:
    if _first_process() != os.getpid():
        raise OSError(
            f"{place} cannot be read in a process that was forked after a URL had been read, since obstore would hang; "
            "start processes with multiprocessing.get_context('spawn')"
        )


def awaited(future: Future[Any]) -> Any:
    while not wait([future], 0.2).done:
        stop_if_cancelled()
    return future.result()


class Connection:
    """To all that lies below a URL. With a `retry_config` among the options, that alone decides on retries."""

    def __init__(self, url: str, anonymous: bool, options: dict[str, Any]) -> None:
        self.name, login, query = public_url(url), login_of(url), query_of(url)
        if (scheme := self.name.partition(":")[0]) not in SCHEMES:
            raise ValueError(f"URLs may start with {', '.join(SCHEMES)}, not {scheme}; use a path")
        stores = require("obstore.store", "remote", "a URL")
        _refuse_after_fork(self.name)
        self.is_bucket, self._is_patient = not scheme.startswith("http"), "retry_config" not in options
        self._has_answered, self._last_notice = False, 0.0
        self._secrets = [*_secrets_in(options), *re.findall("=([^&]*)", query), query]
        addresses = (self.name, *options.values(), os.getenv("AWS_ENDPOINT_URL"), os.getenv("AWS_ENDPOINT"))
        plain = any(str(value).startswith("http://") for value in addresses)
        options = {"retry_config": _QUICK_RETRIES, **options}
        client = {"allow_http": plain, "timeout": "120s", **options.get("client_options", {})}
        options["client_options"] = client
        if login:
            token = base64.b64encode(":".join(login).encode()).decode()
            self._secrets += [login[1] or login[0], token]
            if scheme == "s3":
                options |= {"access_key_id": login[0], "secret_access_key": login[1]}
            else:
                client["default_headers"] = {"Authorization": f"Basic {token}", **client.get("default_headers", {})}
        if anonymous and self.is_bucket:
            options["skip_signature"] = True
        kind = {"s3": stores.S3Store, "gs": stores.GCSStore}.get(scheme, stores.HTTPStore)
        try:
            self.client = kind.from_url(f"{self.name}?{query}" if query else self.name, **options)
            problem = None
        except Exception as error:  # obstore's errors share no base with Python's
            problem = self._said(error)
        if problem is not None:  # raised out here, so that it does not carry obstore's own message along
            raise ValueError(f"{self.name} cannot be opened: {problem}; check storage_options")

    def place(self, key: str) -> str:
        return f"{self.name}/{key}".rstrip("/")

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """For tidying up, which is not worth waiting out an outage."""
        was_patient, self._is_patient = self._is_patient, False
        try:
            yield
        finally:
            self._is_patient = was_patient

    def start(self, key: str, action: Action, abandoned: threading.Event) -> Future[Any]:
        """The outcome is None if the server says that there is no such object. No other failure passes for that.

        It runs on a daemon thread, so that a server that never answers cannot keep the program from ending.
        """
        _refuse_after_fork(self.name)
        future: Future[Any] = Future()

        def run() -> None:
            try:
                future.set_result(self.persevere(key, action, abandoned))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, name="request", daemon=True).start()
        return future

    def each(self, calls: Iterable[tuple[str, Action]], at_once: int = IN_FLIGHT) -> Iterator[Any]:
        """The outcomes in order, with many under way."""
        abandoned, window = threading.Event(), deque[Future[Any]]()
        try:
            for key, action in calls:
                window.append(self.start(key, action, abandoned))
                if len(window) == at_once:
                    yield awaited(window.popleft())
            while window:
                yield awaited(window.popleft())
        finally:
            abandoned.set()

    def call(self, key: str, action: Action) -> Any:
        [outcome] = self.each([(key, action)])
        return outcome

    def persevere(self, key: str, action: Action, abandoned: threading.Event) -> Any:
        """On the calling thread."""
        _refuse_after_fork(self.name)
        place, began, attempts = self.place(key), time.monotonic(), 0
        while True:
            outcome, problem = self._attempt(place, action)
            if problem is None:
                self._has_answered = True
                return outcome
            attempts, waited = attempts + 1, time.monotonic() - began
            outage = self._outage_in(problem)
            if "body" in problem.lower() and attempts < _BODY_ATTEMPTS:
                pause = 0.1 * attempts
            elif outage and self._is_patient and waited < PATIENCE_SECONDS:
                self._give_notice(outage, waited)
                pause = min(_LONGEST_PAUSE, 0.2 + waited / 4) * random.uniform(0.5, 1)
            else:
                raise OSError(f"{place}: the request failed after retries ({problem}); check the address and server")
            if abandoned.wait(pause):
                raise CancelledError
            stop_if_cancelled()

    def _attempt(self, place: str, action: Action) -> tuple[Any, str | None]:
        """The outcome, or else a problem that may pass. Errors are raised where they do not carry obstore's along."""
        from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError

        try:
            return action(self.client), None
        except FileNotFoundError as error:
            if "NoSuchBucket" in str(error):
                failure: OSError = FileNotFoundError(f"the bucket of {place} does not exist; check its name")
            elif re.search(r"\b405 Method", str(error)):  # which obstore takes for "not found"
                failure = OSError(f"{place}: the server does not allow this request (405); check it")
            else:
                return None, None
        except (PermissionDeniedError, UnauthenticatedError):
            failure = PermissionError(
                f"{place}: access was denied; check the credentials, or pass anonymous for "
                "public data (a bucket that may not be listed also denies chunks that are absent)"
            )
        except (BaseError, ConnectionError) as error:
            return None, self._said(error)
        raise failure

    def _outage_in(self, problem: str) -> str | None:
        """A few words on it. An address that has never served anything is more likely wrong than down."""
        found = _BUSY.search(problem)
        if found is None and self._has_answered:
            found = _FAILING.search(problem) or (None if "status code" in problem else _CUT_OFF.search(problem))
        return found[0].strip() if found else None

    def _give_notice(self, outage: str, waited: float) -> None:
        if (now := time.time()) - self._last_notice > _NOTICE_SECONDS:
            self._last_notice, minutes = now, max(1, round((PATIENCE_SECONDS - waited) / 60))
            message = "%s does not answer (%s); trying again for up to %d minutes"
            logging.getLogger("storage_adapters").warning(message, self.name, outage, minutes)

    def _said(self, error: Exception) -> str:
        return without_secrets(str(error).strip().partition("\n")[0], self._secrets)


def _secrets_in(options: Any) -> list[str]:
    found = []
    for key, value in options.items():
        if isinstance(value, dict):
            found += _secrets_in(value)
        elif isinstance(value, str) and re.search("secret|token|password|key|authorization|cookie", str(key), re.I):
            found += [value, value.rpartition(" ")[2]]
    return found
