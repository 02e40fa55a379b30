"""Models that are fitted to some episodes, and then predict on any."""
