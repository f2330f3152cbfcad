"""Compiled kernels and the array structures they work on. Nothing here knows of models."""
