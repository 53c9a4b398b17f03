"""Every accepted form of a spectral axis, turned into one `Wavelengths` by `resolve`.

`keywords` reads the types and units of a header's axes, for this folder and for ``_reading``.

May import ``_warnings``, ``_files`` and ``_numerics``.
"""
