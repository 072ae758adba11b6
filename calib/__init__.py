"""Bayesian calibration of epidemic models."""

from calib.spec.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError", "__version__"]
