"""Samples on a clock: packets, alignment, sliding spectra and channel health."""
