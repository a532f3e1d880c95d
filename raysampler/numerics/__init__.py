"""Random streams, distributions and small linear algebra for kernels."""
