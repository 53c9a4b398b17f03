"""The readers that let specutils open result files, and the hook that registers them.

May import ``_series`` and everything that it may import, but only once a file is read.
"""
