"""Turn a finished fit into results: spectra, systematic errors, flags and warnings.

`summarise` gathers them into an `outcome`. `systematics` carries the errors of the profile to the
fluxes, and `phantoms` checks those errors on the frame itself. `quality` and `tilt` set each
column's `flags`, and `conditions` describes the slit and the detector. `checks` looks for reasons
to distrust the fit, which are the `findings`.

May import every other folder of the numerics.
"""
