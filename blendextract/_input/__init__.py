"""Turn any accepted image and wavelength solution into one checked, horizontal frame."""
