"""Graphs, blocks and distances."""
