"""The quality flags of each column of a spectrum."""

from enum import IntFlag


class Flag(IntFlag):
    """The bits of `BlendResult.flags`. A column has a bit if any listed source earns it.

    Examples
    --------
    >>> from blendextract import Flag
    >>> Flag(6)
    <Flag.BAD_PIXEL|COSMIC_RAY: 6>
    """

    #: Too little of a source falls on usable pixels, or its flux is only noise with an error far
    #: above the usual. Its spectrum is masked.
    NO_DATA = 1
    #: A masked or non-finite pixel lies in a source's core. The error allows for it.
    BAD_PIXEL = 2
    #: A pixel in a source's core was rejected. The error allows for it.
    COSMIC_RAY = 4
    #: A source's centre is off the detector, or past the slit's end. Its spectrum is masked.
    OFF_DETECTOR = 8
    #: The model fits this column much worse than the noise allows. The error has grown to match.
    POOR_FIT = 16
    #: There is too little light near this column to say where the trace runs.
    UNTRACED = 32
    #: A line on a tilted slit is too sharp to be followed between columns, so its light mixes.
    TILTED_LINE = 64
    #: A source's core was saturated. Its flux is measured from the wings, with a larger error.
    SATURATED = 128
    #: Fringes, or a nebula's or galaxy's line, were fitted under a source. The error allows for it.
    UNEVEN_BACKGROUND = 256
