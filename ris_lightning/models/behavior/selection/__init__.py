"""Forward selection: testing a behavior fit against the log, and adding the terms it lacks."""
