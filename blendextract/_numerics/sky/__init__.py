"""The sky: fitted with the sources (`model`), or first and on its own (`image`).

The other modules are its terms:

====================================  ==========================================================
`pattern`                             I(y) S(λ), from the next three
`tilt`, `spectrum`, `illumination`    the slit's tilt and curvature, S(λ), and I(y)
`weak_rows`                           I(y) where the sky has no lines
`steps`                               E(y): steps between amplifiers, and hot rows
`curvature`                           C(x, y): a curve along the slit that lasts
`background`                          fringes, nebulae, haloes and a host's lines
====================================  ==========================================================

May import ``base``, ``profile``, ``tracing`` and ``columns``.
"""
