"""A study to its posterior: joins the likelihood to the sampler, and chooses the solver between them."""
