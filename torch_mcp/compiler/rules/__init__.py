"""What each PyTorch operation does to tensors of expressions."""
