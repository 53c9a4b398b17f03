"""The package's one warning class."""

from astropy.utils.exceptions import AstropyUserWarning


class BlendWarning(AstropyUserWarning):
    """A result may be wrong or incomplete. The message names the cause and the remedy."""
