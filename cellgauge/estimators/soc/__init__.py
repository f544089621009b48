"""State of charge: the sigma-point filter, and the filters that can be chosen instead."""
