"""Model error: noise and bias, as wrappers around any model."""
