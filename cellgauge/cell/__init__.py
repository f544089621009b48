"""The physics of a cell."""
