"""The Kalman gain from an explicit covariance: OI, the KF, EKF and sigma-point filters."""
