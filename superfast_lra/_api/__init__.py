"""The entrances of the Python API: they check their arguments and call down."""
