"""Updates with an explicit covariance: Kalman, sigma-point and variational."""
