"""From one array to its block sums."""
