"""scikit-learn, NumPyro and plots."""
