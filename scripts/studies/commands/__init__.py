"""One file for each study that `scripts/study.py` runs."""
