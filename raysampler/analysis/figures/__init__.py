"""The report's page, and the tools that models draw their figures with."""
