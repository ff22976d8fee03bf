"""Nonlinear steady problems: the state that a system comes to rest in."""
