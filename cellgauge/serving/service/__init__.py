"""The HTTP service: a fleet of monitors whose states live in a database."""
