"""Read frames, and read and write results."""
