"""Markov moves and exact draws that any model can use, one module for each family."""
