"""From a frame to its fit: where to look for sources, and what to do with those that are chosen.

Start at `search.select_and_fit`, which takes every frame through these steps:

1. If no positions were given, the caller first runs `candidates.first_look`. It lists each slit's
   ridges and emission lines (`line_sources`), at which there may be sources.
2. `search` lays out windows about the given sources and those candidates.
3. ``_numerics.selection`` decides which sources each window holds. Its docstring says how.
4. `roles` says which of them are returned and which serve as templates. Those of the rest that lie
   in the same windows become neighbours, which are fitted but not returned.
5. ``_numerics.frame_fit`` fits that list, and never changes it. If its residuals show an emission
   line of another source, steps 3 to 5 are repeated once.

`explanation` recognises a frame that is no spectrum. `description` and `plot` make the table and
the picture of `find_sources`.

This package may import ``_results`` and everything that ``_results`` may import.
"""
