"""The readers that let specutils open result files, and the hook that registers them.

May import ``_series`` and all that it may, but only once a file is read.
"""
