"""Fitting, evaluation, tracking and export."""
