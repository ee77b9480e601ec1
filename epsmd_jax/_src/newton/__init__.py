"""The default method: Newton steps on a smooth problem, which a transition refines."""
