"""Learning a network that is too large for one covariance."""
