"""Looking back at a log: health indicators, rest voltages and forecasts of life."""
