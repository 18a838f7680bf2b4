"""URLs, and keeping the credentials in them out of all that is shown or saved."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote, unquote

_URL = re.compile(r"([a-z][a-z0-9]+:/+)(?:[^?#\s]*@)?([^?#\s]*)(?:[?#]\S*)?", re.I)
# A password may hold a slash that nobody has escaped.
_LOGIN = re.compile(r"^([^/?#]*@|[^/?#:\[]*:(?!\d*([/?#]|$))[^@]*@)")


def is_url(source: Any) -> bool:
    return isinstance(source, str) and re.match(r"[a-z][a-z0-9]+://", source, re.I) is not None


def public_url(url: str) -> str:
    """Without the password or signature that it may carry."""
    scheme, _, rest = url.partition("://")
    return f"{scheme.lower()}://{re.split('[?#]', _LOGIN.sub('', rest))[0]}".rstrip("/")


def login_of(url: str) -> tuple[str, str] | None:
    if not (login := _LOGIN.match(url.partition("://")[2])):
        return None
    user, _, password = login[0].removesuffix("@").partition(":")
    return unquote(user), unquote(password)


def query_of(url: str) -> str:
    return _LOGIN.sub("", url.partition("://")[2]).partition("?")[2].partition("#")[0]


def refuse_cut_name(url: str) -> None:
    """In a bucket these marks are more likely meant as part of a name, or as a wildcard, than as its end."""
    scheme, _, rest = url.partition("://")
    if not scheme.lower().startswith("http") and re.search(r"#|\?[^=]*$", _LOGIN.sub("", rest)):
        raise ValueError(f"the URL {public_url(url)} goes on with # or ?; write %23 or %3F in a name, and * in a glob")


def at_another_path(url: str, public: str) -> str:
    """A public URL, with the login and the query of another."""
    if login := login_of(url):
        public = public.replace("://", f"://{quote(login[0], safe='')}:{quote(login[1], safe='')}@", 1)
    return f"{public}?{query}" if (query := query_of(url)) else public


def root_and_key(url: str) -> tuple[str, str]:
    """The URL of the server or the bucket, and the name of the object there."""
    refuse_cut_name(url)
    scheme, _, rest = public_url(url).partition("://")
    host, _, path = rest.partition("/")
    return at_another_path(url, f"{scheme}://{host}"), unquote(path)


def without_secrets(text: str, secrets: Iterable[str] = ()) -> str:
    """For what a library or a server has said. Secrets too short to be found safely count only within URLs."""
    text = _URL.sub(r"\1\2", text)
    forms = {
        form for secret in secrets if len(secret) > 3 for form in (secret, unquote(secret), quote(secret, safe=""))
    }
    for form in sorted(forms, key=len, reverse=True):
        text = text.replace(form, "***")
    return text
