"""The parts of benchmark.py and study.py."""
