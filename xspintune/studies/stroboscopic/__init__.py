"""Stroboscopic averaging: the spin field from one particle that is tracked for many turns."""

from .averaging import StroboscopicAverage, stroboscopic_average
