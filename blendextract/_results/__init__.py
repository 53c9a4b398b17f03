"""The result of one frame: its `record`, and its file, summary, messages and picture.

`result` is the public face of them all, and none of them imports it.

May import ``_reading`` and all that it may.
"""
