"""`deblend` and the specreduce classes, with their options. Every fit runs through `pipeline`.

May import ``_results`` and all that it may.
"""
