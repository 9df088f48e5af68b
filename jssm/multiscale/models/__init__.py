"""What a tree or a graph is: its nodes, its parameters and its state-space form."""
