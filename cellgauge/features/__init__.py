"""Buffered windows: what the learned models see."""
