"""Other people's models: swapping their attention, saving them, and distilling the new layers."""
