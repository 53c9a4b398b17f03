"""The sky: fitted with the sources (`model`), or first and on its own (`image`).

Those two modules are the way in. `order`, `blank_rows` and `tilted_lines` serve them.

May import ``base``, ``profile``, ``tracing`` and ``columns``.
"""
