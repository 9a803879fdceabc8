"""The reduction for CuPy arrays. It loads only when one arrives."""
