"""Long episodes with a few numeric states, where only learnt dynamics can answer."""
