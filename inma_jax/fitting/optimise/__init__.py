"""The solver loop, its default optimiser and its implicit gradients."""
