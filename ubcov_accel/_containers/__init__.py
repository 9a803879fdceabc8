"""What users hold in place of arrays: pandas, polars, xarray, AnnData, tensors and lists."""
