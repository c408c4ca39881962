"""The native backend for a large group of agents, whose graph is one of its inputs."""
