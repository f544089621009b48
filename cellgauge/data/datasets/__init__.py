"""Logs to labelled cells: folders, joining, cycles and capacity."""
