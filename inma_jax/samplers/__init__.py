"""The algorithms that draw fields. Each model's `sampler` method chooses among them."""
