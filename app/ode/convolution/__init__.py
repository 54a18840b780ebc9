"""Equal steps by convolution quadrature: the paper's method for orders below 2."""
