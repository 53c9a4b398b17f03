"""What is on a slit, from a first look to the fit. No step undoes an earlier one.

`survey` finds the slit and the places to try. `search` hands those to ``_numerics.selection``,
which alone decides what is a source, gives them their `roles`, and fits them.

May import ``_results`` and all that it may.
"""
