"""One table of every way in, on real plants and simulated ones, quiet and attacked."""
