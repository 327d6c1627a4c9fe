"""The finite-element baseline: model file, matrices, modes and buckling."""
