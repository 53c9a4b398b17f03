"""The linear problem in each column, and its noise: the paper's Sections 4 and 5 and Appendix A.

`least_squares` fits fluxes and sky to given profiles, and `linear_model` adds terms that have
priors. `tilted_light` couples the columns of a tilted slit. `rejection` down-weights cosmic rays,
with the help of `first_estimate`, `misfit` and `hits`. `variance` models the stated noise.
`model_error` describes all scatter beyond that, which `measure_error` and `correlation` measure.
`photon_transfer`, `removed_sky` and `stack_variance` estimate the noise of a frame that has no
usable uncertainty.

May import ``base``, ``profile`` and ``tracing``.
"""
