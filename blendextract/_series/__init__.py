"""Many frames of the same field, fitted together and one at a time."""
