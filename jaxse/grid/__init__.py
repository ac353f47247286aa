"""Network arrays, the measurement function and the power flow."""
