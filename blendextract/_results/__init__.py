"""The result of one frame, with its file, summary, warnings and picture.

`from_fit` turns a fit into a `record`, which holds all the data. The other modules write, describe,
plot or measure that record. `result` is the public class that brings them together, and none of
them imports it.

May import ``_reading`` and everything that it may import.
"""
