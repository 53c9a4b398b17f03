"""`deblend`, `find_sources` and the specreduce classes, with their options.

Every operation that fits sources checks its arguments here, and then runs the fit through
`fitting`. A frame that is given no positions also goes through `unaided`.

May import ``_finding`` and everything that it may import.
"""
