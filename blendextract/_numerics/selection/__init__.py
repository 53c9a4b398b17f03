"""Which sources a frame has. This is the only place that decides, and the fit takes its list.

A *scene* is a list of sources. The `proposers` suggest scenes that are one move from the present
one, each is fitted to a window's `cuts`, and `choice` makes the move that passes its one test.

================  ===================================================================
`selection`       the way in: from a frame's windows to the sources that they hold
`cuts`            a window's light in a few bins of columns, with all its errors
`cut_errors`      those errors, as the frame itself shows them
`seeing`          a first width of a star, from light that may be all blends
`components`      a star or a galaxy in a scene, and the priors of its profile
`setting`         all that the scenes of one window share
`scene_profiles`  from a scene's coefficients to its sources' profiles
`scene_fit`       the best fit of one scene to the cuts
`charges`         what each source must gain, and the scenes that are ruled out
`proposers`       the moves: add, drop, split, swap, and change a source's kind
`lines`           places to try a source that has emission lines and no continuum
`choice`          the test, and the loop
`ties`            the scenes that nearly won, which the user is told of
`neighbours`      the unlisted sources that the fit must model
================  ===================================================================

May import ``fit`` and all that it may.
"""
