"""The result of one frame: its `record`, and its file, summary, messages and picture.

`from_fit` makes the record. `result` is the public face of them all, and none imports it.

May import ``_reading`` and all that it may.
"""
