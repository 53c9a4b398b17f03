"""Decide which sources a frame has. No other part of the package judges whether one exists.

This is model selection by a greedy search. ``docs/finding.rst`` describes it for users, and
``_finding.search`` calls it and then fits the list that it returns.

A *given* source is one whose position the caller supplied, and all others are *unlisted*. A
*wanted* source is one whose spectrum is measured, either for the caller or as a template.

**How a source gets onto the list.** Each *window*, the rows about one group of sources, goes
through these steps:

1. `cuts.make_cuts` averages the window into a few *cuts*. A cut is the light along the slit in one
   bin of columns. All later steps see only these cuts, so a trial fit takes milliseconds.
2. `selection.select` builds the first *scene*, which is a trial list of stars and galaxies. It has
   the sources that the caller gave, and a star at each other peak and emission line.
3. `proposers.Proposers` suggests *moves*, such as adding, dropping or splitting a star. Each leads
   to another scene, which `scene_fit.SceneFit` fits to the cuts.
4. `choice.compare` tests that scene against the present one. The fall in χ² must exceed the rise
   in the *charge*, a penalty for each unlisted source that keeps noise and errors of the profile
   from being listed (`charges.charge`). Some scenes are ruled out (`charges.violations`).
5. `choice.choose` makes the best move that passes, and repeats from step 3 until none does.
6. `selection.sources_of` turns the last scene into `Chosen` sources. ``_finding.roles`` says which
   of them are returned or serve as templates, and `neighbours` which others the fit must model.

Three more terms are used throughout. A *component* is here one member of a scene: a star, a galaxy,
the trace of another order, or a step in the sky. The *level* is the size of the profile's error, as
a multiple of the smallest that real stars show. It is measured from a fit's residuals, and 3 is
usual (`cuts`). An *irregular* profile has wider priors, which allow the two peaks of bad focus, or
diffraction rings.

================  ========================================================================
`selection`       the entry point, from a frame's windows to the sources that they hold
`cuts`            a window's cuts, with the covariance of their errors
`cut_errors`      the noise and the sky's residuals, measured on the cuts
`seeing`          a first estimate of a star's FWHM, even if every source is blended
`emission_lines`  candidate sources that have emission lines and no continuum
`components`      the members of a scene, and the priors of their profiles
`setting`         everything that the scenes of one window share
`scene_profiles`  the components' profiles and derivatives, from a scene's coefficients
`scene_fit`       the least-squares fit of one scene to the cuts
`charges`         the penalty for each source, and the rules that exclude a scene
`proposers`       the moves: add, drop, split, swap, or change a source's kind
`choice`          the test of a move, and the search loop
`ties`            the errors and warnings that come from scenes that nearly won
`neighbours`      the sources that are not wanted, but that the final fit must model
`far_light`       the sources that prove to be a star's halo or ghost, once they are fitted
================  ========================================================================

This package may import ``fit`` and everything that ``fit`` may import.
"""
