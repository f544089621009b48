"""A table to a log: vendors, column names, units, sign and the checks of physics."""
