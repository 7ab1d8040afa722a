"""Solving and differentiating delay differential equations."""
