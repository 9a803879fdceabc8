"""Measurements on real tables: held-out fit, detection and known findings."""
