"""The numbers that fix one source's profile in one column, and their order in arrays."""

from ..base.gaps import MOST_GAPS
from .correction import ABERRATIONS, MODES, SINE_MODES
from .host_modes import SHAPE_MODES

CENTRE = 0  # in rows
LOG_WIDTH = 1  # the log of the core's FWHM in pixels
SHAPE = 2  # of the core, from Gaussian to Lorentzian
DIMMING = 3  # the fraction of the slit's uneven illumination that the source's light shows
FIRST_CHIP = 4  # for each gap between chips, the rows added to the centre beyond it
FIRST_MODE = FIRST_CHIP + MOST_GAPS  # the amplitudes of the correction's modes follow
FIRST_ABERRATION = FIRST_MODE + SINE_MODES
FIRST_HALO = FIRST_ABERRATION + ABERRATIONS
POINT_ARGUMENTS = FIRST_MODE + MODES  # only an extended source has the rest
LOG_SIZE = POINT_ARGUMENTS  # the log of its half-light radius in pixels
LOG_INDEX = LOG_SIZE + 1  # the log of its Sérsic index
LOG_SCALE = LOG_INDEX + 1  # the log of the factor by which a cut from an image is stretched
FIRST_SHAPE_MODE = LOG_SCALE + 1  # the amplitudes of its departures from the Sérsic form follow
ARGUMENTS = FIRST_SHAPE_MODE + SHAPE_MODES
# Each echo of the profile has a share of the light, an offset in rows, and a log width over the
# star's. Few frames have any, so they follow the arguments that every fit needs.
FIRST_ECHO, MOST_ECHOES = ARGUMENTS, 6
# The sky's curvature belongs to a window. Its numbers come last.
FIRST_CURVE = FIRST_ECHO + 3 * MOST_ECHOES

GEOMETRY = slice(CENTRE, SHAPE + 1)
CHIPS = slice(FIRST_CHIP, FIRST_MODE)
ODD_SINE_MODES = slice(FIRST_MODE + 1, FIRST_ABERRATION, 2)
AMPLITUDES = slice(FIRST_MODE, POINT_ARGUMENTS)
EXTENT = slice(LOG_SIZE, LOG_INDEX + 1)
SHAPE_AMPLITUDES = slice(FIRST_SHAPE_MODE, ARGUMENTS)
ECHOES = slice(FIRST_ECHO, FIRST_CURVE)
