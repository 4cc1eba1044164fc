"""How large batches are run: in blocks that fit a CPU's cache or a GPU's memory."""
