"""Compiling, linear algebra, moments and quantiles. Nothing here knows of models or streams."""
