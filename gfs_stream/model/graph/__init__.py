"""The models that need only a graph, and their bases."""
