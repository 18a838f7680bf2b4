"""Passes that multiply by a basis and back. They share one shape, so each can go on from another."""
