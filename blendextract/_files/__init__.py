"""Files as users name them or hand them over, opened safely and written whole.

Imports nothing from the rest of the package.
"""
