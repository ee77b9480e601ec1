"""The four kernels on arrays, Algorithm 1, and the scan that drives any cheap step."""
