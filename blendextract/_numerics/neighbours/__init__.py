"""Sources that nobody listed. `detector` is the way in, and the other modules are its tests.

May import ``fit`` and all that it may.
"""
