"""The spatial profile as a function of its arguments: the paper's Section 3.1.

A star's profile is an analytic core (`cores`) plus a numerical `correction`. `tables` integrates it
over pixels and gives its derivatives. For a galaxy, `extended` convolves the core with the galaxy's
own light, whose shape may change by the `host_modes`. `arguments` lists the numbers that fix a
profile, and ``fit.profiles`` computes their values for each source.

May import ``base``.
"""
