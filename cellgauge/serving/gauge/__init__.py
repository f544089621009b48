"""The monitor, its passes and its state, for a cell and for a pack."""
