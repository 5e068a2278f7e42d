"""A PyTorch model as a chain of layers, with its loss and its backward."""
