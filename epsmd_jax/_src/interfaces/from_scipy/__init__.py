"""The default method, for `scipy.optimize.minimize`."""
