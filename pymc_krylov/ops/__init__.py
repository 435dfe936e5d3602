"""PyTensor Ops. They call the core and hold no algorithms."""
