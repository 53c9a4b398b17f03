"""Every accepted form of a spectral axis, turned into one `Wavelengths` by `resolve`.

`keywords` is the one reader of what a header says of its axes.

May import ``_warnings``, ``_files`` and ``_numerics``.
"""
