"""What runs once per sample."""
