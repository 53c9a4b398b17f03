"""From a finished fit to figures: spectra, systematic errors, flags, and reasons for distrust.

May import every other folder of the numerics.
"""
