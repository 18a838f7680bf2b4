"""The engines, which read a matrix through its counted tiles and know no file format."""
