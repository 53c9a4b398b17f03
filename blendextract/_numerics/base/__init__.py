"""What a fit is given, and the tools that every step shares: bins, polynomials, robust statistics.

Imports nothing else of the package.
"""
