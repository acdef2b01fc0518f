"""Mathematics: random bits, Sobol points, special functions, roots and linear algebra."""
