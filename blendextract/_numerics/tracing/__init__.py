"""First positions, widths and traces, measured with no model, and the windows of rows to fit.

May import ``base`` and ``profile``.
"""
