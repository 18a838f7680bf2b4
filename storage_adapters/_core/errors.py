"""Errors that users see, and the import of optional libraries."""

import importlib
from typing import Any

DELTA_LOG = "_delta_log"  # the folder that makes a table of Parquet files a Delta table


class DamageError(OSError):
    """Stored data is cut, corrupt, or not what its metadata says."""

    def __init__(self, place: object, problem: str, remedy: str = "restore or rewrite it") -> None:
        super().__init__(f"{place}: {problem}; {remedy}")
        self._parts = (str(place), problem, remedy)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._parts


class NoObjectError(FileNotFoundError):
    """At a URL. In a bucket, it may still be a folder."""


class EmptyPartError(ValueError):
    """A table has no rows. A stack goes on without it."""


class MissingExtraError(ImportError, ValueError):
    """The input or an option needs a library that is not installed."""


def changed(place: object) -> DamageError:
    return DamageError(place, "it changed after it was opened", "let the writer finish, then start again")


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}; install it with: {install_line(extra)}"
        ) from error


def install_line(extra: str) -> str:
    # pip resolves this name to the installed distribution, wherever that came from.
    return f'pip install "superfast-lra[{extra}]"'


def delta_table(place: object) -> ValueError:
    return ValueError(f"{place} is a Delta table, whose files hold deleted rows too; export it as plain Parquet")
