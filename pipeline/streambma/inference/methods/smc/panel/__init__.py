"""Panel models: mixed models whose largest grouping has too many levels for the particles to hold.

That grouping's random effects are integrated out by quadrature. The rest of the model, whose coefficients the particles
do hold, is called the outer model.
"""
