"""Runs chains: the chain loop, Ray actors, the coordinator and cluster start-up."""
