"""Alerts: what raises and clears them, and how they are kept and shown."""
