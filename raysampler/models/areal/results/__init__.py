"""From draws of the areas' means to what is published: groups, totals, benchmarks, and their direct estimates."""
