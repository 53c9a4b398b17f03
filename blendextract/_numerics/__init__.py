"""The mathematics, on plain arrays: no units, no files, and no text for users.

Start at `frame_fit`, which is the method from top to bottom. Each folder imports only from those
listed before it, and none imports from the rest of the package.

==============  ====================================================================
``base``        what a fit is given; bins, polynomials, robust statistics, threads
``profile``     the profile of a star: core, correction, extended shapes
``tracing``     slits, their ends, paths and ridges, and the windows to fit
``columns``     the linear solve, pixel variances, model error, cosmic rays
``sky``         the sky under the sources
``fit``         parameter blocks, priors, the non-linear fit, the extraction
``selection``   which sources there are: the moves, and the reasons for a source
``report``      systematic errors, flags, findings
==============  ====================================================================

A *column* is a pixel along the dispersion, x, and a *row* one along the slit, y. Pixels are indexed
(column, row), so that those of one column are contiguous. A *cut* is the light along the slit, and
a *bin* is a run of columns that have been averaged. The *trace offset* is the distance in rows of a
trace from where it lies in the middle column.

A `Slit` is a whole frame, a `Cutout` some of its rows, a `Window` the rows to fit about some
sources, and a `Strip` the pixels in a window. The sources in a window are its *members*. The
*reference* is the star whose trace and profile the others are measured from. In a close pair, the
brighter star is the *primary* and the fainter its *companion*. A *host* is a galaxy, except in
one stored field of ``report.outcome``, where it is a phantom's primary.

An array's shape is written after it, as in "the flux (column, source)". There a *term* is one of a
polynomial along the dispersion, and a *component* is a flux or a sky coefficient. Unless they say
otherwise, functions return new values and leave their arguments unchanged.
"""
