"""Learnt dynamics: an ensemble of networks in which a policy can be rolled out."""
