"""The forms of a network file: edge list, adjacency matrix and GraphML."""
