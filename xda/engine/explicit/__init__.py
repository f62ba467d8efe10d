"""What methods with an explicit covariance share."""
