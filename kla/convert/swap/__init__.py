"""Put filters into other people's models, and build such models again from their configurations."""
