"""Linear algebra on arrays in memory. Nothing here reads a matrix."""
