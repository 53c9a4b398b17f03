"""The first look at a frame: its slits, their paths and their ridges, found with no model.

A *ridge* is light that runs along the dispersion and stands above both its sides. A *route* is a
row in each bin, and a *path* the smooth polynomial through it. An *edge* is where the sky ends.

==============  =========================================================================
`straightened`  bins in which one path runs level, with their measured noise
`hot_rows`      the detector's rows that must not pass for ridges
`slit_ends`     the edges of the sky
`ridges`        the peaks of the mean cut
`paths`         the route of a ridge, and its path
`tracer`        one ridge from end to end; `trace_star` takes a given position
`slits`         which ridges share a slit
`locate`        every slit of a frame, where no position is given
`direction`     which axis the spectra run along
`windows`       the rows in which each group of sources is fitted
==============  =========================================================================

May import ``base`` and ``profile``.
"""
