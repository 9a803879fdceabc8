"""Measurements on real tables: held-out fit, detection, coverage and error rates."""
