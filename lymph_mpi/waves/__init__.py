"""Schemes for models of second order in time, with the memory of attenuation and of matched layers."""
