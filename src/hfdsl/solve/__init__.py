"""Newton, continuation and IPOPT; entry, complementarity and calibration."""
