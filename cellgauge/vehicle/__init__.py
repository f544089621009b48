"""Vehicles: drive cycles, and what they ask of a battery."""
