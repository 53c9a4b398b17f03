"""The linear problem in each column, and its noise: the paper's Sections 4 and 5 and Appendix A.

`least_squares` fits fluxes and sky to given profiles, and `linear_model` adds terms that have
priors. `tilted_light` couples the columns of a tilted slit. `rejection` weighs down the cosmic
rays, with the help of `first_estimate`, `misfit` and `hits`. `variance` is the stated noise, and
`model_error` the account of all beyond it, which `measure_error` and `correlation` fill in.
`photon_transfer`, `removed_sky` and `stack_variance` find the noise of a frame that does not state
it.

May import ``base``, ``profile`` and ``tracing``.
"""
