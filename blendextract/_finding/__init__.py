"""`find_sources`: fit the peaks on a slit, and keep those that are real.

May import ``_operations`` and all that it may.
"""
