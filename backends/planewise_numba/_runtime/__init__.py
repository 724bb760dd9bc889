"""Compiling, caching and running code."""
