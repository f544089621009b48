"""State of health: the tracker, and each kind of evidence for it."""
