"""The Gram matrix of the short side."""
