"""The marginal likelihood of the hyperparameters, and draws of the field that go with theirs."""
