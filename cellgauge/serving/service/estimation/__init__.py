"""Moving batteries on by their samples. It knows neither HTTP nor SQL."""
