"""Users' text on its way to a terminal. It imports nothing, so that the command starts at once."""


def printable(text: str) -> str:
    """Names from users' files may hold control characters, which must not reach a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
