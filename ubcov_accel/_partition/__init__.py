"""Labels, names and signs, and the basis U that they define."""
