"""The records and the linear algebra that expectation propagation and the sampler share."""
