"""Stiffness, drainage, interfaces and particles, in the one form that all reports take them in."""
