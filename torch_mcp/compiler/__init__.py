"""From plain PyTorch to a tape: record the operations, interpret them symbolically, schedule."""
