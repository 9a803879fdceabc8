"""The reduction for JAX arrays. It loads only when one arrives."""
