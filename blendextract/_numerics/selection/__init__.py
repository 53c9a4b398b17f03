"""Which sources a frame has. This is the only place that decides, and the fit takes its list.

A *scene* is a list of sources. `proposers` suggest scenes that differ from the present one by a
move, `scene_fit` fits each to a window's `cuts`, and `choice` has the one test and the loop.

==============  =====================================================================
`cuts`          a window's light in a dozen bins of columns, with all its errors
`components`    a star or a galaxy in a scene, and the priors of its profile
`scene_fit`     the best fit of one scene to the cuts
`proposers`     the moves: add, drop, split, swap, and make extended
`spots`         places to try a source that has emission lines and no continuum
`choice`        the test of a move, the loop that makes them, and the near ties
`neighbours`    from the chosen scenes to the sources of a fit
==============  =====================================================================

May import ``fit`` and all that it may.
"""
