"""Power limits."""
