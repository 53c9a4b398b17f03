"""What is on a slit: try its peaks and spots with the detector, and keep those that are real.

May import ``_results`` and all that it may.
"""
