"""From the bytes of a format, or another library's object, to stored values."""
