"""Scoring a bundle and its models against the truth."""
