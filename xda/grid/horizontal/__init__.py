"""Where a column lies: distances, and each kind of horizontal grid."""
