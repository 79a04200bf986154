"""Matrix kernels, batched over the members. They take arrays and know nothing of plants."""
