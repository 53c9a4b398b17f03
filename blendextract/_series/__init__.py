"""`deblend_series`: many frames of one field, which share what does not change between them.

May import ``_operations`` and all that it may.
"""
