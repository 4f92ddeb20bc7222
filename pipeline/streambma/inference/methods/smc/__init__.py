"""Additive and mixed models by sequential Monte Carlo (Menictas, Oates and Wand 2024)."""
