"""Decide which sources a frame has. No other part of the package judges whether one exists.

This is model selection by a greedy search. It has no model of its own: each trial list of sources
is fitted with the model, priors, sky and errors of the final fit, on a few bins of columns.
``docs/finding.rst`` describes it for users, and ``_finding.search`` calls it and then fits the list
that it returns.

A *given* source is one whose position the caller supplied, and all others are *unlisted*. A
*wanted* source is one whose spectrum is measured, either for the caller or as a template.

**How a source gets onto the list**

1. Each window is averaged into a few *cuts* (`cuts`).
2. The first list has the given sources, and a star at each other peak and emission line
   (`selection`). It is fitted to the cuts (`trial`).
3. The residuals are tested for one more source (`estimates`). If nothing is amiss, the list stays.
4. Otherwise some `moves` are fitted, such as adding or splitting a star. The best is made, and
   step 3 is repeated (`choice`).
5. Each unlisted source must then pay its *charge* in χ², and have one of three `reasons`.
6. The sources that are left are `Chosen`. ``_finding.roles`` says which of them serve as templates.

================  ========================================================================
`selection`       the entry point, from a frame's windows to the sources that they hold
`cuts`            a window's light in a few bins
`seeing`          a first estimate of a star's FWHM, even if every source is blended
`emission_lines`  candidate sources that have emission lines and no continuum
`trial`           one list's fit and its evidence
`estimates`       what the linearised fit says of a source more or less
`appearance`      each source's peak, breadth and contrast
`moves`           the changes of a list: add, split, merge, swap, or change a source's kind
`reasons`         why some light is a source, and no part of its neighbour
`impostors`       peaks that are the sky, a ghost or another order
`choice`          the search loop
`chosen`          the figures of one source, for later steps
`ties`            the errors and warnings that come from lists that nearly won
`neighbours`      the sources that are not wanted, in the form that the final fit takes
`far_light`       the sources that prove to be a star's echo, once they are fitted
================  ========================================================================

This package may import ``fit`` and everything that ``fit`` may import.
"""
