"""`deblend`, `find_sources` and the specreduce classes, with their options.

All that fit sources go through `fitting`.

May import ``_finding`` and all that it may.
"""
