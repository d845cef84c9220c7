"""The toolkits for writing kernels. No scheme's formula is here. Private."""
