"""Stage 3: a refuge becomes a stiffness matrix, a quadrature rule and linear solvers."""
