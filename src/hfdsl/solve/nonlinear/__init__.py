"""Methods for one compiled nonlinear system: Newton, Levenberg-Marquardt, decomposition and IPOPT."""
