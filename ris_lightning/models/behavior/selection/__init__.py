"""Testing a behavior fit against what else the log holds, and adding what it lacks."""
