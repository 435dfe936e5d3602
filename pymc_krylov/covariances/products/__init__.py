"""Fast products with a stationary covariance, one for each arrangement of the cells."""
