"""What callers can expect of any pyeclib driver. The built-in isa_l_rs_cauchy passes too."""
