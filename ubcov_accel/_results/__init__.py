"""What all results share: the table that they print as."""
