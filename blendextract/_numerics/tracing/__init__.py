"""First positions, widths and traces, measured with no model, and the windows of rows to fit.

`first_trace` finds the clearest star, with `peaks`, and `following` traces its whole blend.
`slit_ends` finds the two curves between which there is light, and `windows` lays out the rows
between them, with the other stars that `slit_profile` shows.

May import ``base`` and ``profile``.
"""
