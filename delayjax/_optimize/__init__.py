"""Bounded minimisation in JAX. Nothing here knows of delays."""
