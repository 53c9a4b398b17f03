"""Numerics on plain arrays, with no units and no files."""
