"""The spatial profile as a function of its arguments: the paper's Section 3.1.

`cores` and `correction` define it, `tables` integrates it over pixels and gives its derivatives,
and `extended` blurs it for a galaxy. What the arguments are for a given source is the business of
``fit.profiles``.

May import ``base``.
"""
