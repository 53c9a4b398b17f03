"""The linear problem in each column, and its noise: the paper's Sections 4 and 5 and Appendix A.

`least_squares` fits fluxes and sky to given profiles. `variance` and `model_error` say how far a
pixel may lie from that fit, and `first_estimate` and `rejection` find the cosmic rays.
`photon_transfer` and `removed_sky` measure the noise of a frame that does not state it.

May import ``base``, ``profile`` and ``tracing``.
"""
