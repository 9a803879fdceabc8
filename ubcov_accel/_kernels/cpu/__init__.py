"""The reduction for NumPy arrays: plain NumPy for `small` ones, compiled loops for `large` ones."""
