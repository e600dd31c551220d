"""The tracking MPC: a steady-state target, a quadratic cost, and a real-time iteration."""
