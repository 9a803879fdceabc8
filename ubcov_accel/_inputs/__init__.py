"""From whatever a user passes as X or S to one `Source` or one checked array."""
