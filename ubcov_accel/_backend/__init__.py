"""Array libraries: namespaces, dtypes, devices, draws, products, pytrees and memory."""
