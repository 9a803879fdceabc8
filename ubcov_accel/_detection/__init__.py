"""Community detection. It works on the host, with labels 0, ..., K - 1 and -1 for "unassigned"."""
