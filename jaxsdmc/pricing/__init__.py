"""The verbs, which join models, products, methods and the driver."""
