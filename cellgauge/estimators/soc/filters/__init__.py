"""The SOC filters that can be chosen instead of the default. They share one record, one cell and one Kalman core."""
