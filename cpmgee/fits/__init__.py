"""The kinds of fit, and the protocol through which questions see them."""
