"""The members, votes and districts: read, checked and laid out for the kernels."""
