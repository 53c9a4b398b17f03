"""The numbers that fix one source's profile in one column, and their order in arrays."""

from .correction import MODES, RIPPLES

CENTRE = 0  # row
LOG_WIDTH = 1  # of the core's FWHM in pixels
SHAPE = 2  # of the core, from Gaussian to Lorentzian
LOG_SIZE = 3  # of an extended source's half-light radius in pixels
LOG_INDEX = 4  # of its Sérsic index
FIRST_MODE = 5  # the amplitudes of the correction's modes follow
FIRST_ABERRATION = FIRST_MODE + RIPPLES
ARGUMENTS = FIRST_MODE + MODES

GEOMETRY = slice(CENTRE, SHAPE + 1)
EXTENT = slice(LOG_SIZE, LOG_INDEX + 1)
ODD_RIPPLES = slice(FIRST_MODE + 1, FIRST_ABERRATION, 2)
AMPLITUDES = slice(FIRST_MODE, ARGUMENTS)
