"""The ensemble in observation space: innovations, their checks and their whitening."""
