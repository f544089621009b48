"""Fitting the cell model."""
