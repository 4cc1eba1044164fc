"""How work is run: batching, compilation, parallelism, progress and output files. No physics."""
