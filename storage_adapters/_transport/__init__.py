"""Bytes from files, folders, zips and servers. Nothing here knows what they mean."""
