"""`kla convert`: fit the swapped layers to the softmax that they replace, and score the result."""
