"""From a model and data sets to a likelihood, which is all that inference works with."""
