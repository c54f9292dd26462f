"""A tracking state estimator for electric power networks."""
