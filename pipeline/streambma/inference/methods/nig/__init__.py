"""Priors on a Gaussian regression's coefficients. Each needs the stream's moments and nothing else."""
