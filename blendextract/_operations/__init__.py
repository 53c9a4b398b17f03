"""The steps of a deblend, as classes in specreduce's manner."""
