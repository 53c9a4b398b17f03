"""The reader that lets ``SpectrumList.read`` open result files, and the hook that registers it.

May import ``_series`` and all that it may, but only once a file is read.
"""
