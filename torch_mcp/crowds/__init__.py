"""Games on a graph, among any number of agents who share their functions."""
