"""Read files and images, and turn them into checked frames with horizontal dispersion.

`read_frame` makes a ``CCDData`` from a FITS file, and `frame` makes a `Frame` from any image.

May import ``_warnings``, ``_files``, ``_numerics`` and ``_wavelengths``.
"""
