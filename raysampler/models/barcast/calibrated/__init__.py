"""The calibrated proxy model: a slope, a loading, a memory and a noise variance for each record."""
