"""Methods that match descriptors: simulated annealing, and the Gaussian field that it starts from."""

METHODS = {"anneal": "model:Anneal", "grf": "gaussian:GaussianField"}
