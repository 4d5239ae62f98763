"""The functions and the result class that `bayes_sf` exports."""
