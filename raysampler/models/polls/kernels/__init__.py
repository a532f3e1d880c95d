"""The densities and conditional draws that the sweep is made of."""
