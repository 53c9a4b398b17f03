"""Open the files that users name or pass in, and write files so that none is left half done.

Imports nothing from the rest of the package.
"""
