"""`simulate`: frames of known truth.

Imports nothing else of the package, so that tests can use it as independent truth.
"""
