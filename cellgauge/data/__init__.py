"""Files in: logs, cycles and datasets."""
