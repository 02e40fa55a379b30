"""A Q function from a few learners of the reward, which share no terms with the behavior fit."""
