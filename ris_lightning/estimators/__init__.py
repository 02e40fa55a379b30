"""Log ratios go in; estimates, intervals and diagnostics come out. Pure NumPy."""
