"""From data to draws: PyTensor Ops, the PyMC models and the paper's point estimates."""
