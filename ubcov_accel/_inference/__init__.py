"""Questions asked of data and of fits."""
