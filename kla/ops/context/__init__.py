"""Context parallelism: several devices scan one sequence."""
