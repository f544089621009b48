"""Which samples are new, which were sent before, and which are late."""
