"""The functions at a graph's nodes, each with its derivatives."""
