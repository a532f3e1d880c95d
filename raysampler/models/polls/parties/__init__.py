"""The sampler for several parties. Its `sweep` offers the same functions as the one for two sides."""
