"""The finite-element baseline: model files, matrices, modes, buckling and bounds."""
