"""From statistics to fits, with their standard errors."""
