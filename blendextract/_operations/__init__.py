"""`deblend` and the specreduce classes, with their options. They all run `pipeline`.

May import ``_finding`` and all that it may.
"""
