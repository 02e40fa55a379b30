"""The trial runner, and the experiments that use it."""
