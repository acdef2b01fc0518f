"""Early exercise, by regression on simulated paths or by quadrature."""
