"""What users ask of the fitted quantiles: differences, slopes, percentiles and centile charts."""
