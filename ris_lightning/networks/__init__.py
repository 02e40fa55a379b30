"""What every network that Lightning trains has in common."""
