"""The seven priors on the members' features, each with its own steps."""
