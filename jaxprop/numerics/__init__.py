"""General numerical methods: quadrature, interpolation, linear algebra and least squares."""
