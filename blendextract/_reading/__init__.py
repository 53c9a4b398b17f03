"""Files and images, turned into one checked, horizontal frame.

`read_frame` makes a ``CCDData`` of a FITS file, and `frame` makes a `Frame` of any image.

May import ``_warnings``, ``_files``, ``_numerics`` and ``_wavelengths``.
"""
